"""Which runs the benchmark makes, and how the peers are tuned."""

from dataclasses import dataclass, replace

from actc_torch.training.gpt import is_gpt

from ..methods import DEFAULTS, WRAP
from ..tasks import Workload
from .ledger import Ledger

DDP, POWER_SGD, DILOCO = "DDP", "DDP, PowerSGD", "DiLoCo"
METHODS = (DDP, POWER_SGD, DILOCO, DEFAULTS, WRAP)
AGENTS = 4
SEEDS, TUNING_SEED = (0, 1, 2), 100
RANKS = (1, 2, 4, 8, 16)
OUTER_RATES, OUTER_MOMENTA = (0.2, 0.4, 0.7, 1.0, 1.4), (0.3, 0.6, 0.8, 0.9)


@dataclass(frozen=True)
class Task:
    workload: Workload  # its rate is where the search starts
    batches: int = 1872  # in all, however many agents share them: two epochs of the images
    methods: tuple[str, ...] = METHODS

    @property
    def is_text(self):
        return is_gpt(self.workload.model)

    def error(self, result):
        return result.score if self.is_text else 100 - result.score

    def matches(self, result, ddp):
        """Within 1% of DDP's loss, or half a point of its accuracy."""
        return self.error(result) - self.error(ddp) <= (0.01 * ddp.score if self.is_text else 0.5)

    def on(self, agents, skewed):
        if self.is_text:
            return replace(self.workload, steps=self.batches // agents, by_kind=skewed)
        return replace(
            self.workload, steps=self.batches // agents, dirichlet=0.1 if skewed else None
        )


TASKS = {
    "GPT, AdamW": Task(Workload("gpt", optimizer="adamw", lr=0.02), 4096),
    "MLP, SGD": Task(Workload("mlp", lr=0.1)),
}
QUICK_TASKS = {"MLP, Adam": Task(Workload("mlp", optimizer="adam", lr=0.004), 24, (DDP, WRAP))}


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
    """One task and split."""

    def __init__(self, task: Task, skewed: bool, ledger: Ledger):
        self.task, self.skewed, self._ledger, self.agents = task, skewed, ledger, ledger.agents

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
        ladders = {"lr": doublings(start), "outer_momentum": OUTER_MOMENTA, "outer_lr": OUTER_RATES}
        settings, before = ddp | {"outer_lr": 0.7, "outer_momentum": 0.8}, None
        while settings != before:
            before = settings
            for name, ladder in ladders.items():
                settings = self._best(method, settings, name, ladder)
        return settings

    def results(self, method):
        return [self._run(method, seed, **self.settings(method)) for seed in SEEDS]
