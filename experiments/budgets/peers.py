"""The peers at each budget: the period that fits it, and how their rates are tuned."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..methods import SPARSELOCO, STREAMING_DILOCO
from ..peers import diloco, sparseloco, streaming_diloco
from ..quality.studies import DILOCO, TUNING_SEED
from .cases import GPT, SEEDS, Case

_FEWEST_PERIODS = 4  # in a run; with fewer, a peer has no entry at that budget


class Search(NamedTuple):
    """A setting to start from, and changes to try on it in turn. Each is kept if it helps.

    `inner` is the inner learning rate, as a multiple of DDP's.
    """

    start: dict
    changes: tuple[dict, ...]


def _diloco(period):
    """The outer momentum reaches back over several periods, which must stay a part of the run."""
    momentum, other = (0.5, 0.7) if period > 100 else (0.8, 0.6) if period > 8 else (0.6, 0.8)
    start = {"period": period, "inner": 1, "outer_lr": 0.9, "outer_momentum": momentum}
    return Search(start, ({"inner": 2}, {"outer_momentum": other}))


def _sparseloco(bits, agents):
    """In simulation, it did best with the density that leaves a period of about 8 steps."""

    def with_density(kept):
        return {"kept": kept, "period": sparseloco.period_within(bits, agents, kept)}

    fitting = (k for k in (16, 32, 64, 128, 256, 512) if with_density(k)["period"] >= 8)
    kept = next(fitting, 1024)
    outer_lr, other = (2.0, 2.8) if kept < 128 else (1.7, 1.2)
    start = with_density(kept) | {"inner": 1, "outer_lr": outer_lr}
    return Search(start, ({"inner": 2}, {"outer_lr": other}))


#: For each peer, its search for a budget and a number of agents.
PEERS: dict[str, Callable[[float, int], Search]] = {
    STREAMING_DILOCO: lambda *job: _diloco(streaming_diloco.period_within(*job)),
    SPARSELOCO: _sparseloco,
    DILOCO: lambda *job: _diloco(diloco.period_within(*job)),
}


@dataclass(frozen=True)
class Peer:
    """One peer on one case."""

    method: str
    case: Case

    @property
    def search(self):
        return PEERS[self.method](self.case.budget, self.case.agents)

    def _run(self, ledgers, seed, inner, **settings):
        workload = replace(self.case.workload, seed=seed, lr=inner * self.case.rate(ledgers))
        return ledgers[self.case.agents].result(self.method, workload, **settings)

    def settings(self, ledgers):
        def loss(settings):
            return self._run(ledgers, TUNING_SEED, **settings).score

        best = self.search.start
        for change in self.search.changes:
            best = min(best, best | change, key=loss)
        return best

    def results(self, ledgers):
        return [self._run(ledgers, seed, **self.settings(ledgers)) for seed in SEEDS]


def is_on_the_curve(case):
    """Whether it is the main task, at any budget."""
    return case == Case(GPT, budget=case.budget)


def peers_of(case):
    peers = [Peer(method, case) for method in PEERS if is_on_the_curve(case)]
    longest = case.workload.steps / _FEWEST_PERIODS
    return [peer for peer in peers if peer.search.start["period"] <= longest]
