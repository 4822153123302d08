"""Which training a state holds, so that checkpoints can be compared by more than their steps.

A run forks whenever agents go on apart: after a split, or when a checkpoint is resumed twice. So a
new *branch* begins at every change of members and at every load.
"""

import secrets
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

_REMEMBERED = 100  # branches. A checkpoint of an older one counts as not held, and so is kept.
_UNRECORDED = "unrecorded"


class Branch(NamedTuple):
    """The steps after `start`, which one group of agents took together."""

    name: str
    start: int
    agents: int
    work_before: int


@dataclass(frozen=True)
class Ancestry:
    """The branches that lead to a state at `step`, from the oldest on."""

    run: str  # the name of its first branch
    branches: tuple[Branch, ...]
    step: int = 0
    #: Other branches that the job has met and left behind, each with its last known step.
    dropped: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def begin(cls, name: str = "", agents: int = 1) -> "Ancestry":
        name = name or secrets.token_hex(8)
        return cls(name, (Branch(name, 0, agents, 0),))

    @classmethod
    def from_json(cls, value: Any, step: int = 0) -> "Ancestry":
        """With None, that of a state at `step` that has no record. All those are of one branch."""
        if value is None:
            return cls.begin(_UNRECORDED).at(step)
        branches = tuple(Branch(str(name), *map(int, rest)) for name, *rest in value["branches"])
        dropped = {str(name): int(last) for name, last in value["dropped"]}
        return cls(str(value["run"]), branches, int(value["step"]), dropped)

    def to_json(self) -> dict[str, Any]:
        branches, dropped = ([*map(list, each)] for each in (self.branches, self.dropped.items()))
        return {"run": self.run, "branches": branches, "step": self.step, "dropped": dropped}

    @property
    def name(self) -> str:
        """Of the last branch. With `step`, it names a checkpoint."""
        return self.branches[-1].name

    @property
    def work(self) -> int:
        """The steps of all agents together."""
        last = self.branches[-1]
        return last.work_before + (self.step - last.start) * last.agents

    def at(self, step: int) -> "Ancestry":
        begun = tuple(each for each in self.branches if each.start < step) or self.branches[:1]
        return replace(self, branches=begun, step=step)

    def fork(self, name: str, agents: int) -> "Ancestry":
        branch = Branch(name, self.step, agents, self.work)
        return replace(self, branches=(*self.branches[1 - _REMEMBERED :], branch))

    def _last_steps(self) -> dict[str, int]:
        ends = [*(each.start for each in self.branches[1:]), self.step]
        return {each.name: end for each, end in zip(self.branches, ends, strict=True)}

    def is_same(self, other: "Ancestry") -> bool:
        return (self.name, self.step) == (other.name, other.step)

    def holds(self, other: "Ancestry") -> bool:
        """Whether all the training in `other` is in this state too. Only then may `other` go."""
        return other.step <= self._last_steps().get(other.name, -1)

    def has_dropped(self, other: "Ancestry") -> bool:
        return other.step <= self.dropped.get(other.name, -1) and not self.holds(other)

    def dropping(self, others: Iterable["Ancestry"]) -> "Ancestry":
        """The job goes on without whatever these hold beyond it, and what they have dropped."""
        dropped, own = dict(self.dropped), self._last_steps()
        for other in others:
            beyond = [(k, end) for k, end in other._last_steps().items() if end > own.get(k, 0)]
            for name, end in (*other.dropped.items(), *beyond):
                dropped[name] = max(end, dropped.get(name, 0))
        return replace(self, dropped=dict(list(dropped.items())[-_REMEMBERED:]))


def best_first(held: Mapping[int, Sequence[Ancestry]]) -> list[Ancestry]:
    """The distinct checkpoints that the agents hold, in the order in which a resume tries them.

    One that a job has dropped comes last. Of unrelated runs, the lowest rank's comes first. Within
    a run, the one with the most training does.
    """
    every = [each for agent in sorted(held) for each in held[agent]]
    holders = {each.run: agent for agent in sorted(held, reverse=True) for each in held[agent]}
    merged: dict[tuple[str, int], Ancestry] = {}
    for each in every:  # each file may know of other dropped branches
        merged[each.name, each.step] = merged.get((each.name, each.step), each).dropping([each])
    distinct, files = list(merged.values()), Counter(each.run for each in every)

    def merit(one: Ancestry) -> tuple[bool, int, int, int, int]:
        is_live = not any(each.has_dropped(one) for each in distinct)
        return is_live, -holders[one.run], files[one.run], one.work, one.step

    return sorted(distinct, key=merit, reverse=True)


def why_preferred(chosen: Ancestry, other: Ancestry) -> str:
    """Ends the sentence "The job takes `chosen` and not `other`, because"."""
    if chosen.has_dropped(other):
        return f"the job had met that branch and gone on without it, before it saved {chosen.step}"
    if chosen.run != other.run:
        return "that is of another run"
    if chosen.work < other.work:
        return "that cannot be used, or the job has gone on without it"
    return (
        f"the two were trained apart, and step {chosen.step} has more training: {chosen.work} "
        f"steps of all agents together, against {other.work}"
    )
