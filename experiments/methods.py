"""ACTC and its peers behind one interface, on Fashion-MNIST."""

import functools
import warnings
from dataclasses import dataclass

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook

import actc_torch as actc
from actc_torch.training.datasets import load_dataset
from actc_torch.training.models import make_model
from actc_torch.training.splits import batch_at, shards
from actc_torch.training.trainer import count_correct

# Its successor is missing from the older versions of torch that we support.
warnings.filterwarnings("ignore", ".*broadcast_buffers. is deprecated")

BATCH = 64
FAST = {"compressor": "eden:1", "local_steps": 4}

#: For each name, ACTCOptimizer's options.
ACTC = {
    "ACTC, defaults": {},
    "ACTC, overlap": {"overlap": True},
    "ACTC, eden:1": {"compressor": "eden:1"},
    "ACTC, eden:1, 4 local steps": FAST,
    "ACTC, eden:1, 4 local steps, overlap": {**FAST, "overlap": True},
    "ACTC, eden:1, 4 local steps, error feedback": {**FAST, "error_feedback": True},
    "ACTC, defaults, continue": {"on_failure": "continue"},
    "ACTC, eden:1, 4 local steps, overlap, continue": {
        **FAST,
        "overlap": True,
        "on_failure": "continue",
    },
    "ACTC, complete graph": {"topology": "complete"},
    "ACTC, uncompressed": {"compressor": "none"},
}
LOCAL_SGD = {"local SGD, every 16 steps": 16, "local SGD, every 64 steps": 64}


@dataclass
class Workload:
    model: str = "mlp:1024,512"
    steps: int = 468
    dirichlet: float | None = None
    seed: int = 0
    optimizer: str = "sgd"
    lr: float = 0.05
    share_moments: int = 0


@functools.cache
def fashion_mnist():
    return load_dataset("fashion-mnist")


class Run:
    """One agent of one method. Every method sees the same start and the same batches."""

    def __init__(self, method: str, workload: Workload):
        self.method, self.workload, self.data = method, workload, fashion_mnist()
        self.rank, self.agents = dist.get_rank(), dist.get_world_size()
        labels = self.data.train.labels
        self.shard = shards(labels, self.agents, workload.dirichlet, workload.seed)[self.rank]
        torch.manual_seed(workload.seed)
        self.model = self.forward = make_model(workload.model, self.data.shape, 10)
        self.optimizer = self._inner(self.model.parameters())
        self.step_count = 0
        if method in ACTC:
            self.optimizer = actc.ACTCOptimizer(self.optimizer, seed=workload.seed, **ACTC[method])
        elif method.startswith("DDP"):
            self.forward = self._ddp()
        elif method.startswith("decent-dp"):
            self.forward, self.optimizer = self._decent_dp(), None
        elif method not in (*LOCAL_SGD, "no communication"):
            raise ValueError(f"Unknown method {method!r}.")

    def _inner(self, parameters):
        if self.workload.optimizer == "adam":
            return torch.optim.Adam(parameters, lr=self.workload.lr, fused=True)
        return torch.optim.SGD(parameters, lr=self.workload.lr, momentum=0.9)

    def _decay(self, step):
        return 1 - step / self.workload.steps

    def _ddp(self):
        # One bucket: the PowerSGD hook does not survive several on gloo. BatchNorm statistics stay
        # local and are averaged at the end, as for every method: rank 0's alone would be skewed.
        ddp = nn.parallel.DistributedDataParallel(
            self.model, bucket_cap_mb=100, broadcast_buffers=False
        )
        if self.method == "DDP, fp16 hook":
            ddp.register_comm_hook(None, default_hooks.fp16_compress_hook)
        elif self.method == "DDP, PowerSGD rank 4":
            state = powerSGD_hook.PowerSGDState(None, 4, start_powerSGD_iter=2)
            ddp.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
        return ddp

    def _decent_dp(self):
        from decent_dp.ddp import DecentralizedDataParallel
        from loguru import logger

        logger.disable("decent_dp")
        return DecentralizedDataParallel(
            self.model,
            lambda named: self._inner([parameter for _, parameter in named]),
            lambda optimizer: torch.optim.lr_scheduler.LambdaLR(optimizer, self._decay),
            topology="one-peer-exp",
        )

    def train(self, steps: int) -> None:
        examples = self.data.train
        for step in range(self.step_count, self.step_count + steps):
            chosen = batch_at(step, self.shard, BATCH, self.workload.seed, self.rank)
            F.cross_entropy(
                self.forward(examples.images(chosen)), examples.labels[chosen]
            ).backward()
            if self.optimizer is not None:  # decent-dp steps inside backward()
                self.optimizer.param_groups[0]["lr"] = self.workload.lr * self._decay(step)
                self.optimizer.step()
                self.optimizer.zero_grad()
            if self.workload.share_moments and (step + 1) % self.workload.share_moments == 0:
                self.optimizer.share_moments()
            if self.method in LOCAL_SGD and (step + 1) % LOCAL_SGD[self.method] == 0:
                self._average(list(self.model.parameters()))
        self.step_count += steps
        # decent-dp returns with its last exchange under way, which the next method would pay for.
        for exchange in getattr(self.forward, "_comm_ops", ()):
            if exchange is not None:
                exchange.wait()

    @torch.no_grad()
    def _average(self, tensors) -> None:
        flat = nn.utils.parameters_to_vector(tensors) / self.agents
        dist.all_reduce(flat)
        for tensor, part in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
            tensor.copy_(part.view_as(tensor))

    def accuracy(self) -> float:
        """In percent, of the agents' average. With no communication, of each one's own model."""
        if self.method != "no communication":
            buffers = [buffer for buffer in self.model.buffers() if buffer.is_floating_point()]
            self._average([*self.model.parameters(), *buffers])
        part = torch.arange(self.rank, len(self.data.test), self.agents)
        correct = torch.tensor(count_correct(self.model, self.data.test, part))
        dist.all_reduce(correct)
        return 100 * correct.item() / len(self.data.test)

    def close(self) -> None:
        dist.barrier()
        if self.method in ACTC:
            self.optimizer.close()
