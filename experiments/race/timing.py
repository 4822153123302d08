"""What the agents do on a slow link: `wrap`'s whole runs, and a few steps of each peer."""

import functools
import time
from dataclasses import replace

import torch
import torch.distributed as dist

from .. import namespaces
from ..methods import WRAP, Run, describe
from ..quality.studies import DILOCO
from ..tasks import make_task
from .entrants import COMPUTING
from .finishes import Finish, bracket

_PERIODS = 3  # that are timed
_WARM_UP_STEPS = 3  # PowerSGD's first steps are uncompressed


def _most(value):
    value = torch.tensor(value, dtype=torch.float64)
    dist.all_reduce(value, dist.ReduceOp.MAX)
    return value.item()


class LimitedLink:
    """This agent's uplink, which is limited only while something is timed."""

    def __init__(self, link, workload):
        self._workload = workload
        self._parameters = sum(map(torch.numel, make_task(workload).model.parameters()))
        self._mbit = link.mbit(self._parameters)

    def _measure(self, work, steps):
        """What `work` returns, the seconds until the last agent is done, and the most bits sent."""
        dist.barrier()
        namespaces.limit_uplink(self._mbit)
        start, sent = time.perf_counter(), namespaces.bytes_sent()
        result = work()
        seconds, sent = time.perf_counter() - start, namespaces.bytes_sent() - sent
        dist.barrier()
        namespaces.limit_uplink(None)
        return result, _most(seconds), 8 * _most(sent) / self._parameters / steps

    def time_wrap(self, target, longest):
        details = {}
        warm_up = Run(WRAP, self._workload, cycle=4)  # a process loads its kernels once
        warm_up.train(8)
        warm_up.close()

        def train(steps):
            run = Run(WRAP, replace(self._workload, steps=steps))
            run.train(steps, COMPUTING)
            return run

        def finish(steps):
            run, seconds, bits = self._measure(functools.partial(train, steps), steps)
            details.update(setting=describe(run.optimizer.options), bits=bits, step=seconds / steps)
            loss = run.score()
            run.close()
            if dist.get_rank() == 0:
                print(
                    f"wrap, {steps} steps: {seconds:.0f} s, loss {loss:.4f}, {details}", flush=True
                )
            return Finish(steps, seconds, loss)

        return {"runs": bracket(finish, self._workload.steps, target, longest), **details}

    def time_step(self, entrant):
        settings = {key: value for key, value in entrant.settings.items() if key != "inner"}
        period, periods, skipped = settings.get("period", 1), _PERIODS, 0
        if entrant.method == DILOCO:  # it waits for its exchange, so idle steps need no timing
            period, skipped, settings["period"] = 1, period - 1, 1
        if entrant.method in (DILOCO, "DDP"):
            periods = 1
        run = Run(entrant.method, self._workload, **settings)
        run.train(max(_WARM_UP_STEPS, period))
        train = functools.partial(run.train, periods * period, COMPUTING)
        steps = periods * (period + skipped)
        _, seconds, bits = self._measure(train, steps)
        run.close()
        return {"step": (seconds + periods * skipped * COMPUTING) / steps, "bits": bits}
