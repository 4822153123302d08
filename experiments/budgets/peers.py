"""The peers at each budget: the period that fits it, and how their rates are tuned."""

import functools
import itertools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..methods import MULOCO, SPARSELOCO, STREAMING_DILOCO
from ..peers import diloco, muloco, sparseloco, streaming_diloco
from ..processes import ROOT
from ..quality.ledger import MissingError
from ..quality.studies import DILOCO, TUNING_SEED, climb
from .cases import CASES, GPT, SEEDS, Case

_FEWEST_PERIODS = 6  # in a run; with fewer, a peer has no entry at that budget
#: The file of the simulated runs, the cases that have them, and their least number in the first.
SIMULATED, FEWEST_SIMULATED = "peer-tuning", 20
SIMULATED_CASES = [f"GPT, AdamW, {each}" for each in ("IID", "0.025 bits", "0.4 bits", "16 agents")]
_INNER = (0.125, 0.18, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4)
_DECAYS = (0, 0.5, 0.8, 0.9, 0.95, 0.98, 1)  # of an error accumulator


class Search(NamedTuple):
    """A setting to start from, and changes to try on it in turn. Each is kept if it helps.

    `inner` is the inner learning rate, as a multiple of DDP's.
    """

    start: dict
    changes: tuple[dict, ...]
    #: For the simulator: each ladder has the values of some settings, as changes to `start`.
    ladders: tuple[list[dict], ...]

    def at(self, place):
        """The settings at a rung of each ladder."""
        changes = (ladder[rung] for ladder, rung in zip(self.ladders, place, strict=True))
        return functools.reduce(dict.__or__, changes, self.start)

    @property
    def first_place(self):
        return tuple(
            [self.start | c == self.start for c in each].index(True) for each in self.ladders
        )


def _ladder(name, values, usual=None):
    """The `usual` value is the peer's default, and so no change."""
    return [{} if value == usual else {name: value} for value in values]


def _diloco(period, *ladders):
    """The outer momentum reaches back over several periods, which must stay a part of the run."""
    momentum, other = (0.5, 0.7) if period > 100 else (0.8, 0.6) if period > 8 else (0.6, 0.8)
    start = {"period": period, "inner": 1, "outer_lr": 0.9, "outer_momentum": momentum}
    ladders += _ladder("inner", _INNER), _ladder("outer_lr", (0.4, 0.55, 0.7, 0.9, 1.1, 1.4))
    ladders += (_ladder("outer_momentum", (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.87, 0.92)),)
    return Search(start, ({"inner": 2}, {"outer_momentum": other}), ladders)


def _sparseloco(bits, agents):
    """In simulation, it did best with the density that leaves a period of about 8 steps."""

    def with_density(kept):
        return {"kept": kept, "period": sparseloco.period_within(bits, agents, kept)}

    fitting = (k for k in (16, 32, 64, 128, 256, 512) if with_density(k)["period"] >= 8)
    kept = next(fitting, 1024)
    outer_lr, other = (2.0, 2.8) if kept < 128 else (1.7, 1.2)
    start = with_density(kept) | {"inner": 1, "outer_lr": outer_lr}
    ladders = (
        _ladder("inner", _INNER),
        _ladder("outer_lr", (0.8, 1, 1.2, 1.4, 1.7, 2.0, 2.4, 2.8, 3.4)),
        _ladder("decay", _DECAYS, sparseloco.DECAY),
        [with_density(2**power) for power in range(4, 11)],
    )
    return Search(start, ({"inner": 2}, {"outer_lr": other}), ladders)


#: For each peer, its search for a budget and a number of agents.
PEERS: dict[str, Callable[[float, int], Search]] = {
    STREAMING_DILOCO: lambda *job: _diloco(
        streaming_diloco.period_within(*job),
        _ladder("mixing", (0, 0.25, 0.5, 0.75), streaming_diloco.MIXING),
    ),
    SPARSELOCO: _sparseloco,
    DILOCO: lambda *job: _diloco(diloco.period_within(*job)),
    MULOCO: lambda *job: _diloco(
        muloco.period_within(*job), _ladder("decay", _DECAYS, muloco.DECAY)
    ),
}


def wide_search(search, loss, fewest, most=math.inf, is_known=lambda settings: False):
    """The loss at each place that it tried. The next is always the nearest to the best so far.

    It ends once it has tried the `fewest`, and all that are one rung from the best.
    """
    places = list(itertools.product(*(range(len(ladder)) for ladder in search.ladders)))
    known = [search.first_place, *(place for place in places if is_known(search.at(place)))]
    tried = {place: loss(search.at(place)) for place in dict.fromkeys(known)}
    best, untried = min(tried, key=tried.get), [place for place in places if place not in tried]

    def distance(place):
        return sum(abs(one - other) for one, other in zip(place, best, strict=True))

    while len(tried) < most:
        place = min(untried, key=distance)
        if len(tried) >= fewest and distance(place) > 1:
            break
        untried.remove(place)
        tried[place] = loss(search.at(place))
        best = min(tried, key=tried.get)
    return tried


def narrow_search(search, loss, shifts):
    """Likewise, from so many rungs beside the start. It climbs each ladder of a rate once."""
    rungs = zip(search.first_place, shifts, search.ladders, strict=True)
    place, tried = [min(max(at + by, 0), len(ladder) - 1) for at, by, ladder in rungs], {}

    def loss_with(index, rung):
        if (other := (*place[:index], rung, *place[index + 1 :])) not in tried:
            tried[other] = loss(search.at(other))
        return tried[other]

    for index, ladder in enumerate(search.ladders):
        if ladder[0].keys() & {"inner", "outer_lr", "outer_momentum"}:
            place[index] = climb(
                functools.partial(loss_with, index), range(len(ladder)), place[index]
            )
    return tried


@dataclass(frozen=True)
class Peer:
    """One peer on one case."""

    method: str
    case: Case

    @property
    def search(self):
        return PEERS[self.method](self.case.budget, self.case.agents)

    @property
    def trained(self):
        """The case whose optimizer and rate the peer has."""
        optimizer = "muon" if self.method == MULOCO else self.case.workload.optimizer
        return replace(self.case, workload=replace(self.case.workload, optimizer=optimizer))

    def key(self, settings):
        return json.dumps([self.method, self.case.agents, self.case.budget, settings])

    def _best_simulated(self):
        """A list with the best settings that `tuning.py` has found, if it has tried any."""
        path, own = ROOT / f"docs/results/{SIMULATED}.jsonl", json.loads(self.key({}))[:-1]
        runs = [
            (loss, json.loads(key)) for key, loss in map(json.loads, path.read_text().splitlines())
        ]
        ranked = sorted((each for each in runs if each[1][:-1] == own), key=lambda each: each[0])
        return [key[-1] for _, key in ranked[:1]]

    def _run(self, ledgers, seed, inner, **settings):
        workload = replace(self.trained.workload, seed=seed, lr=inner * self.trained.rate(ledgers))
        return ledgers[self.case.agents].result(self.method, workload, **settings)

    def settings(self, ledgers):
        def loss(settings):
            return self._run(ledgers, TUNING_SEED, **settings).score

        if self.method == MULOCO or self.case.agents > Case.agents:  # whose real runs are dear
            if not (simulated := self._best_simulated()):
                raise MissingError(self)
            return simulated[0]
        best = self.search.start
        for change in self.search.changes:
            best = min(best, best | change, key=loss)
        return min([best, *self._best_simulated()], key=loss)

    def results(self, ledgers):
        return [self._run(ledgers, seed, **self.settings(ledgers)) for seed in SEEDS]


def is_on_the_curve(case):
    """Whether it is the main task, at any budget."""
    return case == Case(GPT, budget=case.budget)


def peers_of(case):
    is_compared = is_on_the_curve(case) or case in map(CASES.get, SIMULATED_CASES)
    peers = [Peer(method, case) for method in PEERS if is_compared]
    longest = case.workload.steps / _FEWEST_PERIODS
    return [peer for peer in peers if peer.search.start["period"] <= longest]
