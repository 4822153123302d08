"""The three tasks, as settings of the trainer, and the files that they read."""

import itertools
import json
import shutil
from dataclasses import dataclass, replace

import torch

from actc_torch.training.config import TrainConfig
from actc_torch.training.finetuning.task import FineTuningTask
from actc_torch.training.image_task import ImageTask

from ..processes import ROOT
from ..tasks import PYTHON_MANUAL, bible
from ..vocabulary import save_tokenizer

FOLDER = ROOT / "runs/large-tasks"
BUDGET = 0.1
_RESNET = "timm/resnet18.a1_in1k"


class PretrainedResNet(ImageTask):
    """timm's weights have torchvision's names. Only the last layer is new."""

    def __init__(self, *arguments):
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file

        super().__init__(*arguments)
        weights = load_file(hf_hub_download(_RESNET, "model.safetensors"))
        own = self.model.state_dict()
        self.model.load_state_dict(weights | {name: own[name] for name in ("fc.weight", "fc.bias")})


@dataclass(frozen=True)
class Case:
    config: TrainConfig  # its rate is where DDP's search starts
    agents: int

    @property
    def is_text(self):
        return self.config.text is not None

    def task(self, rank, agents, **settings):
        kind = FineTuningTask if self.is_text else PretrainedResNet
        return kind(replace(self.config, **settings), rank, agents)


def _text(model, text, **settings):
    return TrainConfig(model=str(model), text=str(FOLDER / text), optimizer="adamw", **settings)


FINE_TUNE, PRETRAINING, RESNET = (
    "distilgpt2, fine-tuned",
    "GPT-2, pretrained",
    "ResNet-18, fine-tuned",
)
_SHORT = {"batch_size": 4, "context": 64}
CASES = {
    FINE_TUNE: Case(_text("distilbert/distilgpt2", "{agent}", steps=300, lr=4e-4, **_SHORT), 2),
    PRETRAINING: Case(
        _text(FOLDER / "gpt2", "both", steps=3000, lr=4e-3, weight_decay=0.1, **_SHORT), 4
    ),
    RESNET: Case(
        TrainConfig(
            "fashion-mnist", model="resnet18", optimizer="adamw", lr=1e-3, batch_size=16, steps=1000
        ),
        4,
    ),
}
QUICK_CASES = {FINE_TUNE: Case(_text(FOLDER / "quick", "{agent}", steps=60, lr=4e-3, **_SHORT), 2)}


def write_files():
    """Agent 0 has the Bible as JSONL, and agent 1 has Python's library reference as a folder."""
    if (FOLDER / "quick").exists():
        return
    shutil.rmtree(FOLDER, ignore_errors=True)
    (FOLDER / "0").mkdir(parents=True)
    verses = [line.split(" ", 1) for line in bible().splitlines()]
    by_chapter = itertools.groupby(verses, lambda verse: verse[0].partition(":")[0])
    chapters = [" ".join(text for _, text in chapter) for _, chapter in by_chapter]
    (FOLDER / "0/bible.jsonl").write_text("".join(json.dumps({"text": c}) + "\n" for c in chapters))
    shutil.copytree(PYTHON_MANUAL / "library", FOLDER / "1")
    for name in "01":
        shutil.copytree(FOLDER / name, FOLDER / "both" / name)
    texts = chapters + [path.read_text() for path in sorted(FOLDER.glob("1/*.txt"))]
    _save_untrained(FOLDER / "gpt2", texts, 4096, n_embd=128, n_layer=3)
    _save_untrained(FOLDER / "quick", texts[:5], 300, n_embd=64, n_layer=1)


def _save_untrained(folder, texts, vocabulary, **size):
    import transformers

    save_tokenizer(folder, texts, vocabulary)
    torch.manual_seed(0)
    config = transformers.GPT2Config(
        vocab_size=vocabulary, n_positions=64, n_head=4, bos_token_id=0, eos_token_id=0,
        resid_pdrop=0, embd_pdrop=0, attn_pdrop=0, **size,
    )  # fmt: skip
    transformers.GPT2LMHeadModel(config).save_pretrained(folder)
