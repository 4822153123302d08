"""ACTC and its peers behind one interface."""

import contextlib
import warnings

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook

import actc_torch as actc

from .peers.diloco import diloco
from .peers.links import Link
from .peers.muloco import MuLoCo
from .peers.sparseloco import SparseLoCo
from .peers.streaming_diloco import StreamingDiLoCo
from .tasks import Workload, make_task

# Its successor is missing from the older versions of torch that we support.
warnings.filterwarnings("ignore", ".*broadcast_buffers. is deprecated")

DEFAULTS = "ACTC, defaults"
WRAP = "ACTC, wrap"
STREAMING_DILOCO, SPARSELOCO, MULOCO = "Streaming DiLoCo", "SparseLoCo", "MuLoCo"
#: The peers that act after the inner optimizer's step.
OUTER = {STREAMING_DILOCO: StreamingDiLoCo, SPARSELOCO: SparseLoCo, MULOCO: MuLoCo}


def describe(options):
    """The options that the tuner chooses, in a few words."""
    if options.cycle:
        shares = f", ownership {list(options.ownership)}" if options.ownership else ""
        turns = f"cycle {options.cycle}, parts {options.parts}, delay {options.delay}"
        return f"{options.compressor}, {turns}{shares}"
    steps = f", {options.local_steps} local steps" * (options.local_steps > 1)
    return f"{options.compressor}{steps}, parts {options.parts}, delay {options.delay}"


class Run:
    """One agent of one method. `settings` are wrap's options, or a peer's."""

    def __init__(self, method: str, workload: Workload, **settings):
        self.method, self.workload, self.task = method, workload, make_task(workload)
        self.model = self.forward = self.task.model
        self.optimizers = self.task.optimizers()
        self.step_count, self._closing = 0, contextlib.ExitStack()
        self._outer = OUTER[method](self.model, Link(), **settings) if method in OUTER else None
        if self._outer:
            self._closing.callback(self._outer.close)
        if method in (DEFAULTS, WRAP):
            self.optimizers = [self._actc(inner, settings) for inner in self.optimizers]
        elif method.startswith("DDP"):
            self.forward = self._ddp(**settings)
        elif method == "DiLoCo":
            self._closing.enter_context(diloco(self.model, self.optimizer, **settings))
        elif method not in (*OUTER, "no communication"):
            raise ValueError(f"Unknown method {method!r}.")

    @property
    def optimizer(self):
        return self.optimizers[0]

    def _actc(self, inner, settings):
        if self.method == WRAP:
            optimizer = actc.wrap(inner, self.model, seed=self.workload.seed, **settings)
        else:
            optimizer = actc.ACTCOptimizer(inner, seed=self.workload.seed)
        self._closing.callback(optimizer.close)
        return optimizer

    def _ddp(self, rank=4):
        # One bucket: the PowerSGD hook does not survive several on gloo. BatchNorm statistics stay
        # local and are averaged at the end, as for every method: rank 0's alone would be skewed.
        ddp = nn.parallel.DistributedDataParallel(
            self.model, bucket_cap_mb=100, broadcast_buffers=False
        )
        if self.method.startswith("DDP, PowerSGD"):
            state = powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2)
            ddp.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
        return ddp

    def train(self, steps: int) -> None:
        for step in range(self.step_count, self.step_count + steps):
            self.task.loss(self.forward, step).backward()
            if self.task.max_norm:
                nn.utils.clip_grad_norm_(self.model.parameters(), self.task.max_norm)
            for optimizer in self.optimizers:
                for group in optimizer.param_groups:
                    group["lr"] = self.workload.lr * self.task.schedule(step)
                optimizer.step()
                optimizer.zero_grad()
            if self._outer:
                self._outer.after_step(step + 1)
        self.step_count += steps

    @torch.no_grad()
    def _average(self, tensors) -> None:
        flat = nn.utils.parameters_to_vector(tensors) / dist.get_world_size()
        dist.all_reduce(flat)
        for tensor, part in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
            tensor.copy_(part.view_as(tensor))

    def score(self) -> float:
        """Of the shared model, or else of the agents' average. With no communication, of each
        agent's own model."""
        if self.method == WRAP and self.optimizer.options.cycle:
            with self.optimizer.shared_model(self.model, latest=False):
                if buffers := [each for each in self.model.buffers() if each.is_floating_point()]:
                    self._average(buffers)
                return self.task.score()
        if self.method != "no communication":
            buffers = [buffer for buffer in self.model.buffers() if buffer.is_floating_point()]
            self._average([*self.model.parameters(), *buffers])
        return self.task.score()

    def close(self) -> None:
        dist.barrier()
        self._closing.close()
