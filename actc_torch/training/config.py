"""What a training job is given."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

DATASETS = ("digits", "mnist", "fashion-mnist", "cifar10", "folder")
OPTIMIZERS = ("sgd", "adam", "adamw")


@dataclass
class TrainConfig:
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

    @property
    def learning_rate(self) -> float:
        if self.lr is not None:
            return self.lr
        return 0.05 if self.optimizer == "sgd" else 1e-3

    @property
    def has_own_data(self) -> bool:
        return self.local_data or "{agent}" in (self.data_dir or "")
