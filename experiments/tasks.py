"""What the benchmarks train. Every method sees the same start and the same batches."""

import functools
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode

from actc_torch.training import gpt
from actc_torch.training.classifier import make_model
from actc_torch.training.corpus import Corpus
from actc_torch.training.datasets import load_dataset
from actc_torch.training.image_task import count_correct
from actc_torch.training.splits import batch_at, shards

PYTHON_MANUAL = Path("/usr/share/doc/python3.11/html/_sources")


@dataclass
class Workload:
    model: str = "mlp:1024,512"
    steps: int = 468
    dirichlet: float | None = None  # skews the images' labels
    by_kind: bool = False  # gives each agent one kind of text
    seed: int = 0
    optimizer: str = "sgd"
    lr: float = 0.05


@dataclass
class FixedBatch(Workload):
    """A language model whose step has the same windows, however many agents share them."""

    windows: int = 32


class _KeepFloat32(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        return args[0].clone() if func is torch.Tensor.bfloat16 else func(*args, **kwargs or {})


def float32_muon(parameters, **options):
    """torch's Muon iterates in bfloat16, which is ten times slower on a CPU that lacks it."""

    class Muon(torch.optim.Muon):  # which torch 2.6 lacks
        def step(self, closure=None):
            with _KeepFloat32():
                return super().step(closure)

    return Muon(parameters, **options)


@functools.cache
def fashion_mnist():
    return load_dataset("fashion-mnist")


def bible():
    return subprocess.check_output(["bible", "-f", "gen1:1-rev22:21"]).decode()


@functools.cache
def kinds_of_text(context):
    """The King James Bible, and three parts of Python's manual."""
    folder = tempfile.TemporaryDirectory()
    (scripture := Path(folder.name, "bible.txt")).write_bytes(bible().encode())
    paths = [scripture, *(PYTHON_MANUAL / part for part in ("library", "c-api", "whatsnew"))]
    return [Corpus(path, context) for path in paths], folder  # the folder lasts while it is held


@functools.cache
def other_texts(context):
    parts = ("howto", "tutorial", "reference", "faq")
    return [Corpus(PYTHON_MANUAL / part, context) for part in parts]


@functools.lru_cache(1)  # a simulator's agents ask for the same in turn
def _windows(kinds, step, seed, count, by_kind):
    each = count // len(kinds)
    windows = torch.cat([kind.batch(step * each, each, seed) for kind in kinds])
    generator = torch.Generator().manual_seed(seed << 20 | step)
    return windows if by_kind else windows[torch.randperm(count, generator=generator)]


def total(value):
    value = torch.tensor(value, dtype=torch.float64)
    dist.all_reduce(value)
    return value.item()


class Images:
    BATCH = 64
    max_norm = None

    def __init__(self, workload):
        self.workload, self.data = workload, fashion_mnist()
        self.rank, self.agents = dist.get_rank(), dist.get_world_size()
        labels = self.data.train.labels
        self.shard = shards(labels, self.agents, workload.dirichlet, workload.seed)[self.rank]
        torch.manual_seed(workload.seed)
        self.model = make_model(workload.model, self.data.shape, 10)

    def optimizer_for(self, parameters):
        if self.workload.optimizer == "adam":
            return torch.optim.Adam(parameters, lr=self.workload.lr, fused=True)
        return torch.optim.SGD(parameters, lr=self.workload.lr, momentum=0.9)

    def optimizers(self):
        return [self.optimizer_for(self.model.parameters())]

    def schedule(self, step):
        return 1 - step / self.workload.steps

    def loss(self, forward, step):
        chosen = batch_at(step, self.shard, self.BATCH, self.workload.seed, self.rank)
        examples = self.data.train
        return F.cross_entropy(forward(examples.images(chosen)), examples.labels[chosen])

    def score(self):
        """Test accuracy in percent."""
        part = torch.arange(self.rank, len(self.data.test), self.agents)
        return 100 * total(count_correct(self.model, self.data.test, part)) / len(self.data.test)


class Text:
    """A step's windows are the same under both splits: only who gets which one differs."""

    BATCH, VALIDATION = 8, 512  # windows of an agent, and of a kind of text
    max_norm = gpt.MAX_GRADIENT_NORM

    def __init__(self, workload, rank=None, agents=None):
        self.workload, size = workload, gpt.parse_size(workload.model)
        self.rank, self.agents = (
            (rank, agents) if agents else (dist.get_rank(), dist.get_world_size())
        )
        self.kinds = kinds_of_text(size.context)[0]
        torch.manual_seed(workload.seed)
        self.model = gpt.GPT(size)
        self.batch = self.BATCH
        if isinstance(workload, FixedBatch):
            self.batch = workload.windows // self.agents

    def optimizers(self):
        shared = {"lr": self.workload.lr, "weight_decay": 0.1}
        groups, muon = gpt.decay_groups(self.model), []
        if self.workload.optimizer == "muon":
            matrices = [p for p in self.model.blocks.parameters() if p.dim() == 2]
            groups[0]["params"] = [self.model.embedding.weight, self.model.positions.weight]
            make = float32_muon if isinstance(self.workload, FixedBatch) else torch.optim.Muon
            muon = [make(matrices, adjust_lr_fn="match_rms_adamw", **shared)]
        return [torch.optim.AdamW(groups, betas=gpt.BETAS, fused=True, **shared), *muon]

    def schedule(self, step):
        return gpt.warm_up_and_decay(step, self.workload.steps)

    def loss(self, forward, step, rank=None):
        """On the windows that DDP gives that `rank` in that step."""
        dealing = self.workload.seed, self.agents * self.batch, self.workload.by_kind
        windows = _windows(tuple(self.kinds), step, *dealing).chunk(self.agents)
        windows = windows[self.rank if rank is None else rank]
        return F.cross_entropy(forward(windows[:, :-1]).flatten(0, 1), windows[:, 1:].flatten())

    def validation(self):
        return torch.cat([kind.validation(self.VALIDATION) for kind in self.kinds])

    @torch.no_grad()
    def score(self):
        """Validation loss in nats per byte, with the kinds of text weighed equally."""
        windows = self.validation()
        own = windows[self.rank :: self.agents]
        return total(self.model.loss(own).item() * len(own)) / len(windows)


def make_task(workload):
    return Text(workload) if gpt.is_gpt(workload.model) else Images(workload)
