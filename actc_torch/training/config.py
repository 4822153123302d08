"""The settings of an `actc train` job, and their defaults."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .gpt import is_gpt
from .sources import Reading

DATASETS = ("digits", "mnist", "fashion-mnist", "cifar10", "folder")
OPTIMIZERS = ("sgd", "adam", "adamw", "adamw8bit", "muon")
#: The defaults that the command line uses with --text, in place of `TrainConfig`'s.
TEXT_DEFAULTS = {"model": "gpt", "optimizer": "adamw", "weight_decay": 0.1, "batch_size": 16}
#: And those for a pretrained model, in place of both.
FINE_TUNING_DEFAULTS = {"weight_decay": 0.0, "batch_size": 4}
#: The rate of a pretraining is this over the model's width.
RATE_TIMES_WIDTH = 0.4


def path_for(pattern: str, agent: int) -> Path:
    return Path(pattern.replace("{agent}", str(agent))).expanduser()


@dataclass
class TrainConfig:
    """The settings of a training job: its data, model, optimizer, length and output folder."""

    dataset: str | None = None  # digits, or whatever `data_dir` holds
    data_dir: str | None = None  # "{agent}" in it stands for the agent's rank
    local_data: bool = False
    image_size: int = 32
    dirichlet: float | None = None
    model: str = "mlp"
    optimizer: str = "sgd"
    lr: float | None = None
    momentum: float = 0.9
    weight_decay: float = 0.0
    share_moments: int | None = None
    batch_size: int = 64
    epochs: float | None = None
    steps: int | None = None
    seed: int = 0
    device: str = "auto"
    out: Path | None = None
    resume: bool = False
    checkpoint_every: int | None = None
    #: Passed to ACTCOptimizer.
    actc: dict[str, Any] = field(default_factory=dict)
    auto: bool = False  # `wrap` chooses what `actc` leaves out
    text: str | None = None  # in place of images; "{agent}" as in `data_dir`
    encoding: str | None = None
    column: str | None = None  # of a table, or "PROMPT,ANSWER"
    format: str | None = None
    context: int | None = None  # tokens, for a pretrained model
    lora: int | None = None  # the adapters' rank
    accumulate: int = 1  # batches in a step
    bf16: bool = False
    gradient_checkpointing: bool | None = None  # by default, only if the memory calls for it
    eval_every: int | None = None
    change_recipe: bool = False  # a resume may have other settings than its checkpoint
    micro_batch: int | None = None  # the examples that go through the model at once, on this host
    load_in_4bit: bool = False  # the frozen weights, on this host
    from_scratch: bool = False  # `model` gives only the architecture and the tokenizer
    tokens: int | None = None  # in place of `steps`

    @property
    def is_fine_tuning(self) -> bool:
        """Whether `model` names a language model of Transformers, by its folder or on the hub."""
        is_default = self.model == TrainConfig.model  # with a text, that means the smallest GPT
        return self.text is not None and not (is_gpt(self.model) or is_default)

    @property
    def reading(self) -> Reading:
        return Reading(self.encoding, self.column, self.format)

    @property
    def step_size(self) -> int:
        """The examples of one agent in one step."""
        return self.batch_size * self.accumulate

    def learning_rate(self, width: int | None = None) -> float:
        """The peak. `width` is that of a language model that is trained from scratch."""
        if self.lr is not None:
            return self.lr
        if self.optimizer == "sgd":
            return 1e-3 if self.is_fine_tuning and not width else 0.05
        if width:
            return RATE_TIMES_WIDTH / width
        return (2e-4 if self.lora else 5e-5) if self.is_fine_tuning else 1e-3

    @property
    def has_own_data(self) -> bool:
        return self.local_data or "{agent}" in (self.text or self.data_dir or "")
