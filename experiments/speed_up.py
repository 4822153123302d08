"""The time to a fixed loss against the number of agents, each with a batch of its own size."""

import functools
import math
from dataclasses import replace
from statistics import fmean

import torch
import torch.distributed as dist
from matplotlib.figure import Figure

from . import reports, simulator
from .budgets.cases import BUDGET, SEEDS, SMALL_GPT
from .finishes import Finish, bracket, seconds_to
from .methods import WRAP, Run
from .processes import run_agents
from .quality.studies import TUNING_SEED, climb, doublings
from .runs import Runs
from .tasks import FixedBatch

COUNTS, WINDOWS = (1, 2, 4, 8, 16, 32), 8  # the second on each agent
_RATE, _MIDDLE = 0.01, 4  # DDP's loss on so many agents is the target
_MOST_REAL = 8  # more agents are simulated, which takes a fifth of the time
_GUESS = 1.08  # at `wrap`'s steps over DDP's, for each doubling of the agents
_FEWEST = 1700  # steps with which its search begins: a shorter run sends too few bits


def agent(rank, workloads):
    dist.init_process_group("gloo")
    losses = []
    for workload in (FixedBatch(**each) for each in workloads):
        run = Run(WRAP, workload, bit_budget=BUDGET)
        run.train(workload.steps)
        losses.append(run.score())
        run.close()
    return losses


class Study:
    def __init__(self, arguments):
        self.runs, self.is_quick = Runs(arguments, "speed-up"), arguments.quick
        self.steps = 40 if self.is_quick else SMALL_GPT.steps

    def loss(self, method, agents, steps, seeds, rate):
        """The mean over the seeds."""
        workload = replace(SMALL_GPT, windows=WINDOWS * agents, steps=steps, lr=rate)
        workloads = [replace(workload, seed=seed) for seed in seeds]

        def make():
            if method == WRAP and agents > _MOST_REAL:
                return [simulator.train(each, agents, bit_budget=BUDGET)[0] for each in workloads]
            if method == WRAP:
                return run_agents(agent, agents, [*map(vars, workloads)], seconds=10**4)[0]
            return [simulator.train(each, 1)[0] for each in workloads]

        return fmean(self.runs.result(f"{method}, {agents}, {steps}, {seeds}, {rate:g}", make))

    def first_length(self, agents):
        """A batch of twice the size saves less than half of the steps."""
        return round(self.steps * (_MIDDLE / agents) ** 0.75)

    def rate(self, agents):
        """The search begins at the best rate for the next count towards the middle."""
        if self.is_quick:
            return _RATE
        nearer = 2 * agents if agents < _MIDDLE else agents // 2
        loss = functools.partial(self.loss, "DDP", agents, self.first_length(agents), [TUNING_SEED])
        return climb(loss, doublings(_RATE), _RATE if agents == _MIDDLE else self.rate(nearer))

    def mean_loss(self, method, agents, steps):
        seeds = SEEDS[: 1 if self.is_quick else None]
        return self.loss(method, agents, steps, seeds, self.rate(agents))

    def steps_to_the_target(self, method, agents, first):
        def finish(steps):
            return Finish(steps, steps, self.mean_loss(method, agents, steps))

        target = self.mean_loss("DDP", _MIDDLE, self.steps)
        return seconds_to(target, bracket(finish, first, target))


def plot(counts, ddp, ours):
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(counts, ddp, "s-", color="0.4", label="DDP, on an unlimited link")
    axes.loglog(counts, ours, "o-", color="tab:red", label=f"wrap, at {BUDGET} bits")
    axes.set(
        xlabel=f"agents, of which over {_MOST_REAL} are simulated",
        ylabel="time to the target, in steps of one agent",
    )
    axes.set_xticks(counts, map(str, counts))
    axes.tick_params("x", which="minor", bottom=False, labelbottom=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend()
    return figure


def main():
    torch.set_num_threads(1)
    study = Study(reports.parser_for(__doc__).parse_args())
    counts = COUNTS[: 2 if study.is_quick else None]
    firsts = [(n, max(study.first_length(n), study.steps * _MIDDLE // n)) for n in counts]
    ddp = [study.steps_to_the_target("DDP", *each) for each in firsts]
    firsts = [
        (n, round(steps * _GUESS ** math.log2(n / 2))) for n, steps in zip(counts, ddp, strict=True)
    ]
    firsts = [(n, steps if study.is_quick else max(steps, _FEWEST)) for n, steps in firsts]
    ours = [ddp[0], *(study.steps_to_the_target(WRAP, *each) for each in firsts[1:])]
    rows = [
        [n, f"{study.rate(n):g}", f"{theirs:,.0f}", f"{own:,.0f}", f"**{theirs / own:.0%}**"]
        for n, theirs, own in zip(counts, ddp, ours, strict=True)
    ]
    table = reports.table(["agents", "rate", "DDP's steps", "`wrap`'s", "of DDP's speed-up"], rows)
    reports.publish(study.runs.folder, "speed-up", table, plot(counts, ddp, ours))


if __name__ == "__main__":
    main()
