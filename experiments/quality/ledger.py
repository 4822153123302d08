"""Single runs, each kept in a file as it ends, so that an interrupted benchmark goes on."""

import json
import math
import sys
import time
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist

from ..methods import WRAP, Run
from ..processes import bytes_written
from ..tasks import make_task, total


class Result(NamedTuple):
    score: float
    bits: float  # that an agent sends per parameter and step
    most_bits: float = 0.0  # likewise, for the agent that sends most


class MissingError(Exception):
    """The run has not been made."""


class Ledger:
    """Inside agents, it makes the runs of `methods` that it lacks. Outside, it only looks up."""

    def __init__(self, lines, agents, path=None, methods=()):
        self._known = {json.dumps(key): Result(*result) for key, result in map(json.loads, lines)}
        self.agents, self._path, self._methods = agents, path, methods

    def result(self, method, workload, **settings):
        key = [method, self.agents, vars(workload), dict(sorted(settings.items()))]
        if json.dumps(key) not in self._known:
            if method not in self._methods:
                raise MissingError(key)
            start = time.monotonic()
            result = self._known[json.dumps(key)] = _train(method, workload, settings)
            if dist.get_rank() == 0:
                with Path(self._path).open("a") as file:
                    file.write(json.dumps([key, result]) + "\n")
                print(f"{key}: {result}, {time.monotonic() - start:.0f} s", file=sys.stderr)
        return self._known[json.dumps(key)]


def _train(method, workload, settings):
    make_task(workload)  # preparing the text writes a file
    untuned = {"overhead": None} if method == WRAP else {}  # or timing would have a say
    if method == WRAP:  # so does compiling the kernels, the first time
        Run(method, workload, **settings, **untuned).close()
    written = bytes_written()
    run = Run(method, workload, **settings, **untuned)
    run.train(workload.steps)
    dist.barrier()
    size = sum(parameter.numel() for parameter in run.model.parameters())
    bits = torch.tensor(
        8 * (bytes_written() - written) / size / workload.steps, dtype=torch.float64
    )
    mean_bits = total(bits.item()) / dist.get_world_size()
    dist.all_reduce(bits, dist.ReduceOp.MAX)
    score = run.score()
    run.close()
    return Result(score if math.isfinite(score) else math.inf, mean_bits, bits.item())
