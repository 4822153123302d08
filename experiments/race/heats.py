"""What the agents run: steps timed on a slow link, and steps counted on an unlimited one."""

import functools
import statistics
import time
from dataclasses import replace

import torch
import torch.distributed as dist

from actc_torch import make_compressor
from actc_torch.backends.numba.warm_up import compile_kernels
from actc_torch.corrections import moments

from .. import namespaces
from ..methods import Run
from ..tasks import total
from .field import (
    AGENTS,
    BY_HAND,
    JOBS,
    LINKS,
    PEER,
    STRETCHES,
    TUNED,
    describe,
    entrants,
    is_text,
    reaches,
    timed_as,
)

_WINDOW_SECONDS, _SLOW_STEP = 0.8, 0.25
_WARM_UP_STEPS, _SETTLING_STEPS = 4, 60


def _clocked(work):
    """Seconds from a common start until the last agent is done, and what `work` returned."""
    dist.barrier()
    start = time.perf_counter()
    result = work()
    seconds = torch.tensor(time.perf_counter() - start, dtype=torch.float64)
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return seconds.item(), result


def _schedules(job, shrink):
    return [max(round(JOBS[job].steps * stretch * shrink), 1) for stretch in STRETCHES]


@functools.cache
def _score(job, name, steps):
    if is_text(job) and job != timed_as(job) and name.startswith(("DDP", "PowerSGD")):
        return _score(timed_as(job), name, steps)  # they cannot tell how the text was dealt out
    entrant = entrants(job)[name]
    run = Run(entrant.method, entrant.workload(job, steps), **entrant.settings)
    run.train(steps)
    score = run.score()
    run.close()
    return score


def score_ddp(rank, jobs, shrink):
    dist.init_process_group("gloo")
    return {job: _score(job, "DDP", _schedules(job, shrink)[0]) for job in jobs}


def on_a_link(rank, link, ddp, names, repeats, shrink):
    """Step times of all entrants, and wrap's whole runs."""
    dist.init_process_group("gloo")

    def load_kernels():
        compile_kernels([make_compressor("eden:1")], may_stagger=True)
        moments.compile_codec()

    loading, _ = _clocked(load_kernels)  # a process does it once, and every run is charged for it
    mbit, results = LINKS[link].mbit, {}
    for job in ddp:
        windows = _time_steps(job, mbit, names, repeats) if job == timed_as(job) else {}
        namespaces.limit_uplink(mbit)
        results[job] = {"windows": windows, "runs": _run_wrap(job, ddp[job], mbit, loading, shrink)}
    return results


def _time_steps(job, mbit, names, repeats):
    """The entrants take turns, so that a slow spell of the machine falls on all of them."""
    field = {name: each for name, each in entrants(job).items() if not names or name in names}
    namespaces.limit_uplink(None)
    runs, lengths, windows = {}, {}, {name: {"ms": [], "kB": []} for name in field}
    for name, entrant in sorted(field.items(), key=lambda item: item[0] == TUNED):
        if name == TUNED:
            namespaces.limit_uplink(mbit)
        workload = replace(entrant.workload(job, 10**6), lr=0.02)
        runs[name] = Run(entrant.method, workload, **entrant.settings)
        runs[name].train(_SETTLING_STEPS if name == TUNED and repeats > 1 else _WARM_UP_STEPS)
    for name, entrant in field.items():
        if entrant.period > 1:
            lengths[name] = max(entrant.period, 32)
            continue
        step = _clocked(functools.partial(runs[name].train, 1))[0]
        if step > _SLOW_STEP:
            lengths[name] = 1
        else:  # long enough for what is on the wire at either end not to count
            lengths[name] = 48 if entrant.kind != PEER else 4 * round(_WINDOW_SECONDS / step / 4)
    for turn in range(repeats):
        for name, run in runs.items():
            steps, sent = lengths[name], namespaces.bytes_sent()
            if steps > 1 or not turn:  # the link alone sets the pace of the slowest
                seconds, _ = _clocked(functools.partial(run.train, steps))
                windows[name]["ms"].append(1e3 * seconds / steps)
                windows[name]["kB"].append(
                    total(namespaces.bytes_sent() - sent) / AGENTS / steps / 1e3
                )
    windows[TUNED]["setting"] = describe(vars(runs[TUNED].optimizer.options))
    for run in runs.values():
        run.close()
    return windows


def _run_wrap(job, ddp, mbit, loading, shrink):
    entrant, runs = entrants(job)[TUNED], []
    for steps in _schedules(job, shrink):
        starting, run = _clocked(
            functools.partial(Run, entrant.method, entrant.workload(job, steps))
        )
        training, _ = _clocked(functools.partial(run.train, steps))
        namespaces.limit_uplink(None)
        runs.append({"steps": steps, "score": run.score(), "start": loading + starting})
        runs[-1] |= {"seconds": loading + starting + training}
        runs[-1] |= {"setting": describe(vars(run.optimizer.options))}
        run.close()
        namespaces.limit_uplink(mbit)
        if reaches(job, runs[-1]["score"], ddp) or shrink < 1:
            break
    return runs


def count_steps(rank, ddp, timings, shrink):
    """For the peers, and for the settings by hand: every setting and schedule in the order of its
    time on a link, up to the first that reaches the target."""
    dist.init_process_group("gloo")
    results = {}
    for link, jobs in timings.items():
        for job, measured in jobs.items():
            field, windows = entrants(job), jobs[timed_as(job)]["windows"]
            for kind in (PEER, BY_HAND):
                start = measured["runs"][0]["start"] * (kind == BY_HAND)
                queue = sorted(
                    (start + steps * statistics.median(each["ms"]) / 1e3, name, steps)
                    for name, each in windows.items()
                    for steps in _schedules(job, shrink)
                    if field[name].kind == kind
                )
                tried = results.setdefault(link, {}).setdefault(job, {}).setdefault(kind, [])
                for seconds, name, steps in queue:
                    score = _score(job, name, steps)
                    tried.append({"name": name, "steps": steps, "seconds": seconds, "score": score})
                    if rank == 0:
                        print(link, job, tried[-1], flush=True)
                    if reaches(job, score, ddp[job]):
                        break
    return results
