"""Which runs the benchmark makes, and how the peers are tuned."""

import contextlib
from dataclasses import dataclass, replace

from ..methods import WRAP
from ..tasks import Workload
from .ledger import Ledger, MissingError

DDP, POWER_SGD, DILOCO, DEFAULTS = "DDP", "DDP, PowerSGD", "DiLoCo", "ACTC, defaults"
METHODS = (DDP, POWER_SGD, DILOCO, DEFAULTS, WRAP)
COUNTS = (4, 8)
SEEDS, TUNING_SEED = (0, 1, 2), 100
TEXT_BATCHES, IMAGE_BATCHES = 4096, 1872  # however many agents share them
RANKS = (1, 2, 4, 8)
OUTER_RATES, OUTER_MOMENTA = (0.2, 0.4, 0.7, 1.0, 1.4), (0.3, 0.6, 0.8, 0.9)


@dataclass(frozen=True)
class Task:
    workload: Workload  # its rate is where the search starts
    methods: tuple[str, ...] = METHODS

    @property
    def is_text(self):
        return self.workload.model.startswith("gpt")

    def error(self, result):
        return result.score if self.is_text else 100 - result.score

    def matches(self, result, ddp):
        """Within 1% of DDP's loss, or half a point of its accuracy."""
        return self.error(result) - self.error(ddp) <= (0.01 * ddp.score if self.is_text else 0.5)

    def on(self, agents, skewed):
        if self.is_text:
            return replace(self.workload, steps=TEXT_BATCHES // agents, by_kind=skewed)
        return replace(
            self.workload, steps=IMAGE_BATCHES // agents, dirichlet=0.1 if skewed else None
        )


TASKS = {
    "GPT, AdamW": Task(Workload("gpt", optimizer="adamw", lr=0.02)),
    "GPT, Muon": Task(Workload("gpt", optimizer="muon", lr=0.04), (DDP, DEFAULTS, WRAP)),
    "MLP, SGD": Task(Workload("mlp", lr=0.1)),
    "MLP, Adam": Task(Workload("mlp", optimizer="adam", lr=0.004)),
    "CNN, SGD": Task(Workload("cnn", lr=0.1)),
}


def climb(error, ladder, start):
    """The rung from which neither neighbour has a lower error."""
    at = ladder.index(start)
    for way in (1, -1):
        while 0 <= at + way < len(ladder) and error(ladder[at + way]) < error(ladder[at]):
            at += way
    return ladder[at]


def doublings(rate):
    return [rate * 2.0**power for power in range(-4, 5)]


class Study:
    """One task, split and agent count. PowerSGD and DiLoCo run on the smaller count alone."""

    def __init__(self, task: Task, skewed: bool, ledger: Ledger):
        self.task, self.skewed, self._ledger, self.agents = task, skewed, ledger, ledger.agents

    @property
    def methods(self):
        tuned = (POWER_SGD, DILOCO)
        return [m for m in self.task.methods if self.agents == COUNTS[0] or m not in tuned]

    def _run(self, method, seed=TUNING_SEED, *, lr, **settings):
        # A method that averages gradients cannot tell how a step's text was dealt out.
        skewed = self.skewed and not (self.task.is_text and method.startswith(DDP))
        workload = replace(self.task.on(self.agents, skewed), seed=seed, lr=lr)
        return self._ledger.result(method, workload, **settings)

    def _best(self, method, settings, name, ladder):
        def error(value):
            return self.task.error(self._run(method, **settings | {name: value}))

        return settings | {name: climb(error, ladder, settings[name])}

    def settings(self, method):
        start = self.task.workload.lr
        ddp = self._best(DDP, {"lr": start}, "lr", doublings(start))
        if method not in (POWER_SGD, DILOCO):
            return ddp
        if method == POWER_SGD:  # the fewest bytes that keep DDP's quality
            target = self._run(DDP, **ddp)
            good = (r for r in RANKS if self.task.matches(self._run(method, **ddp, rank=r), target))
            return ddp | {"rank": next(good, RANKS[-1])}
        settings = ddp | {"outer_lr": 0.7, "outer_momentum": 0.8}
        settings = self._best(method, settings, "lr", doublings(start))
        settings = self._best(method, settings, "outer_momentum", OUTER_MOMENTA)
        return self._best(method, settings, "outer_lr", OUTER_RATES)

    def results(self, method, seeds=SEEDS, **options):
        settings = self.settings(method)
        return [self._run(method, seed, **settings, **options) for seed in seeds]

    def run_all(self):
        """What this study's ledger may not make is left for another launch."""
        for method in self.methods:
            with contextlib.suppress(MissingError):
                self.results(method)
