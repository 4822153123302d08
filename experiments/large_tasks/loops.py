"""What the agents do: a task of the trainer under DDP, under `wrap`, or under a baseline."""

import contextlib
import math
import time

import torch
import torch.distributed as dist
from torch import nn

import actc_torch as actc
from actc_torch.optim.common_model import common_model, deliver_last_steps

from .. import namespaces
from ..processes import bytes_written
from .cases import BUDGET, CASES, QUICK_CASES

DDP, WRAP, AVERAGING = "DDP", "wrap", "plain averaging"
UNTRAINED, ALONE = "untrained", "one host alone"
_TIMED_STEPS = 2


class Loop:
    """One agent's run. It takes the trainer's steps, with another way to combine them."""

    def __init__(self, rank, name, is_quick, method, seed, lr):
        dist.init_process_group("gloo")
        case = (QUICK_CASES if is_quick else CASES)[name]
        self.task = task = case.task(rank, case.agents, seed=seed, lr=lr)
        self.method, self.optimizer = method, task.make_optimizer()
        for group in self.optimizer.param_groups:
            group["fused"] = True  # the same step, in a quarter of the time
        # Scoring needs only the agents' `gather`, which this gives under every method.
        self.group = actc.ACTCOptimizer(torch.optim.SGD([nn.Parameter(torch.zeros(1))]), "complete")
        if method == WRAP:  # compiling the kernels writes files, which would count as sent
            small = nn.Linear(256, 256)
            actc.wrap(torch.optim.AdamW(small.parameters()), small, bit_budget=BUDGET).close()
        torch.manual_seed(seed + 1 + rank)
        self.written, self.model = bytes_written(), task.model
        if method == WRAP:
            self.optimizer = actc.wrap(self.optimizer, task.model, seed=seed, bit_budget=BUDGET)
        elif method == DDP:
            task.model = nn.parallel.DistributedDataParallel(
                task.model, init_sync=False, gradient_as_bucket_view=True
            )

    def train(self, steps):
        task, config = self.task, self.task.config
        # Sums in bfloat16 allow twice as many averages as float32 would.
        bits = 16 * 2 * (task.agents - 1) / task.agents
        averages = math.ceil(BUDGET * config.steps / bits)
        start = nn.utils.parameters_to_vector(self.model.parameters()).detach()
        for step in range(steps):
            for group in self.optimizer.param_groups:
                group["lr"] = config.lr * task.schedule(step, config.steps)
            self.optimizer.zero_grad()
            torch.set_flush_denormal(True)  # those of a large softmax slow the pass by a third
            task.backward(step, config.batch_size)
            torch.set_flush_denormal(False)
            if task.max_gradient_norm:
                nn.utils.clip_grad_norm_(self.model.parameters(), task.max_gradient_norm)
            self.optimizer.step()
            if self.method == AVERAGING and (step + 1) * averages % steps < averages:
                start = self._average_since(start)

    @torch.no_grad()
    def _average_since(self, start):
        change = (nn.utils.parameters_to_vector(self.model.parameters()) - start).bfloat16()
        dist.all_reduce(change)
        mean = start + change.float() / self.task.agents
        nn.utils.vector_to_parameters(mean.clone(), self.model.parameters())
        return mean

    def finish(self):
        """The score, and the bytes that this agent has sent."""
        self.task.model, common = self.model, contextlib.nullcontext()
        if self.method == WRAP:
            deliver_last_steps([self.optimizer])
            common = common_model([self.optimizer], self.model)
        sent = (bytes_written() - self.written) * (self.method not in (UNTRAINED, ALONE))
        with common:
            for tensor in self.model.state_dict().values() if self.method != WRAP else ():
                dist.broadcast(tensor, 0)  # all score rank 0's model, each on its own data
            return self.task.evaluate(self.group), sent


def run_method(rank, *arguments):
    loop = Loop(rank, *arguments)
    if loop.method != UNTRAINED and not (loop.method == ALONE and rank):
        loop.train(loop.task.config.steps)
    score, sent = loop.finish()
    return {
        "score": score,
        "bytes": sent,
        "parameters": sum(map(torch.numel, loop.model.parameters())),
    }


def time_ddp(rank, name, is_quick, lr, mbit):
    loop = Loop(rank, name, is_quick, DDP, 0, lr)
    loop.train(1)
    namespaces.limit_uplink(mbit)
    start = time.perf_counter()
    loop.train(_TIMED_STEPS)
    return (time.perf_counter() - start) / _TIMED_STEPS * loop.task.config.steps
