"""The side channel: buffers and statistics that travel around the ring, behind the rounds.

It sends nothing until some agent's buffers change or its loop needs a statistic. That agent then
asks for a review, at which all agree on what to send from then on.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.archive import in_memory
from ...cluster.process_group import ProcessGroup
from ...cluster.ring import ChainBroadcast, RingOperation, RingSum
from ...inner.late_sums import LateSum
from ...options import Options
from ...transport.frames import ENVELOPE
from .buffers import BufferWatcher
from .progress import Progress

_WHAT = "sharing buffers and statistics"
_BUFFERS, _SUMS = "buffers", "sums"
_ROUNDS_PER_CHECK = 32  # for buffers that have begun to change
_SHORTEST_PERIOD = 16  # rounds, from one sample or copy of the buffers to the next
# The most that each may take of an agent's traffic. A bit budget keeps the second in reserve.
_SHARE_OF_BUFFERS, _SHARE_OF_SUMS = 0.25, 0.004


def share_of_buffers(nbytes: int, bytes_per_round: float) -> float:
    """The part of an agent's traffic that live buffers of this size take."""
    wanted = (nbytes + ENVELOPE) / _SHORTEST_PERIOD if nbytes else 0
    return min(wanted / bytes_per_round, _SHARE_OF_BUFFERS)


class Pace(NamedTuple):
    """What the side channel has to fit in with. It is the same on every agent."""

    bytes_per_round: float  # roughly what an agent sends
    rounds_per_hop: int  # in which a message surely arrives

    @classmethod
    def of(cls, options: Options, entries: int) -> "Pace":
        if options.bit_budget:
            bits = options.bit_budget * options.local_steps
        else:
            bits = 2 / options.cycle if options.cycle else 2 / options.parts
        return cls(bits * entries / 8, options.lag + 1)


@dataclass
class _Pass:
    """One ring operation and its schedule. An exact resume repeats it from these fields."""

    own: Tensor
    slices: int
    gap: int  # rounds for each hop
    period: int  # rounds until the next pass begins
    age: int = 0


class SideChannel:
    """An agent's live buffers and late sums, and their messages in flight."""

    def __init__(self, sums: Mapping[str, LateSum], buffers: BufferWatcher | None) -> None:
        self.sums, self._buffers = sums, buffers
        self._summed: list[str] = []
        self._group: ProcessGroup | None = None  # on which the agents have agreed
        self._tag = 0
        self._passes: dict[str, tuple[_Pass, RingOperation | None]] = {}

    def close(self) -> None:
        if self._buffers:
            self._buffers.close()

    def before_round(self, group: ProcessGroup, progress: Progress) -> None:
        if group is not self._group:
            self._passes = {}  # their connections are gone
            progress.end_review()

    def after_round(
        self, group: ProcessGroup, progress: Progress, pace: Pace, is_review: bool
    ) -> None:
        round_ = progress.rounds + 1
        if is_review or group is not self._group:
            self._agree(group, round_)
            progress.buffer_bytes = self._buffers.nbytes if self._buffers else 0
            progress.end_review(progress.review_round)
        elif self._has_news(round_):
            progress.ask_for_a_review()
        for kind, is_on in ((_BUFFERS, progress.buffer_bytes), (_SUMS, self._summed)):
            if is_on:
                self._advance(kind, group, pace, round_)

    def go_on_alone(self) -> None:
        """All other agents have been lost."""
        if self._group is not None:
            self._group, self._passes = None, {}
            for each in self.sums.values():
                each.update(nothing := torch.zeros(each.size, device="cpu"), nothing, 1)

    # ---- agreeing on what to send

    def _has_news(self, round_: int) -> bool:
        if any(each.is_used and name not in self._summed for name, each in self.sums.items()):
            return True
        return bool(self._buffers and not round_ % _ROUNDS_PER_CHECK and self._buffers.changed())

    def _agree(self, group: ProcessGroup, round_: int) -> None:
        """Collective. It blocks, so it also gives each new statistic its first sample."""
        is_new, buffers = group is not self._group, self._buffers
        known = [] if is_new else self._summed
        used = [name for name, each in self.sums.items() if each.is_used and name not in known]
        changed = [*buffers.changed(), *(buffers.live if is_new else ())] if buffers else []
        told = group.gather([used, changed], _WHAT).values()
        summed, names = (sorted(set().union(*lists)) for lists in zip(*told, strict=True))
        if is_new:
            self._group, self._tag = group, group.reserve_tags(2)
        self._summed = sorted({*known, *summed})
        if not (summed or names):
            return
        self.settle()
        names = sorted({*names, *(buffers.live if buffers else ())})
        samples = [self.sums[name].sample(round_) for name in summed]
        own = [each.tolist() for each in samples], buffers.report(names) if buffers else {}
        theirs, reports = zip(*group.gather(own, _WHAT).values(), strict=True)
        for name, sample, *rows in zip(summed, samples, *theirs, strict=True):
            self.sums[name].update(sample, sample.new_tensor(rows).sum(0), len(rows))
        if buffers:
            buffers.agree(names, reports)

    def settle(self) -> None:
        """Collective: wait for the messages in flight, and drop their passes."""
        passes, self._passes = self._passes, {}
        for _, operation in passes.values():
            if operation:
                operation.settle()

    def restart(self, group: ProcessGroup) -> None:
        """Collective: agree anew after the next round, as after loading a state."""
        if group is self._group:
            self.settle()
        self._group, self._passes = None, {}

    # ---- passes

    def _advance(self, kind: str, group: ProcessGroup, pace: Pace, round_: int) -> None:
        if kind not in self._passes or self._passes[kind][0].age >= self._passes[kind][0].period:
            begun = self._begin(kind, len(group.peers), pace, round_)
            self._passes[kind] = begun, self._operation(kind, group, begun)
        current, operation = self._passes[kind]
        if operation and not current.age % current.gap:
            operation.advance()
            if operation.is_complete:
                self._passes[kind] = current, None
                self._deliver(kind, current.own, operation.result, len(group.members))
        current.age += 1

    def _begin(self, kind: str, peers: int, pace: Pace, round_: int) -> _Pass:
        gap, slices = pace.rounds_per_hop, 1
        if kind == _SUMS:
            own = torch.cat([self.sums[name].sample(round_) for name in self._summed])
            nbytes = peers * (own.nbytes + ENVELOPE)
            # Statistics change fast early in a run. A small model's share would leave them stale.
            rate = max(_SHARE_OF_SUMS * pace.bytes_per_round, 2 * nbytes / round_)
        else:
            assert self._buffers is not None
            own = self._buffers.pack()
            rate = share_of_buffers(len(own), pace.bytes_per_round) * pace.bytes_per_round
            # A slice is about one round's traffic, so that it holds up no round's messages.
            slices = math.ceil(len(own) / max(pace.bytes_per_round, 16 * ENVELOPE))
            nbytes = len(own) + slices * ENVELOPE
            gap = max(gap, int(nbytes / rate / slices) if slices > 1 else 0)
        hops = slices + peers - 1
        period = max(math.ceil(nbytes / rate), _SHORTEST_PERIOD, hops * gap + 1)
        return _Pass(own, slices, gap, period)

    def _operation(self, kind: str, group: ProcessGroup, begun: _Pass) -> RingOperation:
        if kind == _SUMS:
            return RingSum(group, self._tag, begun.own, _WHAT)
        return ChainBroadcast(group, self._tag + 1, begun.own, _WHAT, begun.slices)

    def _deliver(self, kind: str, own: Tensor, result: Tensor, agents: int) -> None:
        if kind == _BUFFERS:
            assert self._buffers is not None
            self._buffers.adopt(result, own)
            return
        sizes = [self.sums[name].size for name in self._summed]
        for name, *parts in zip(self._summed, own.split(sizes), result.split(sizes), strict=True):
            self.sums[name].update(parts[0], parts[1], agents)

    # ---- an exact resume

    def state_dict(self) -> dict[str, Any] | None:
        """None until the agents have agreed."""
        if self._group is None:
            return None
        return {
            "sums": {name: each.state_dict() for name, each in self.sums.items()},
            "summed": list(self._summed),
            "buffers": self._buffers.state_dict() if self._buffers else None,
            "passes": {kind: dict(vars(each)) for kind, (each, _) in self._passes.items()},
        }

    def load_sums(self, saved: Any, preceding_the_step: bool) -> None:
        """Some are needed as soon as a state is loaded, and the rest fit only after `resume`."""
        for name, state in saved["sums"].items() if saved else ():
            if name in self.sums and self.sums[name].precedes_step == preceding_the_step:
                self.sums[name].load_state_dict(in_memory(state))

    def resume(self, group: ProcessGroup, progress: Progress, saved: Any) -> None:
        """Collective: take up a `state_dict()`, and repeat the hops that it had made."""
        saved = in_memory(saved)
        fits = saved is not None and saved["sums"].keys() == self.sums.keys()
        fits = fits and (saved["buffers"] is None) == (self._buffers is None)
        if not all(group.gather(fits, _WHAT).values()):
            return
        self._group, self._tag, self._summed = group, group.reserve_tags(2), saved["summed"]
        self.load_sums(saved, preceding_the_step=False)
        if self._buffers:
            self._buffers.load_state_dict(saved["buffers"])
            progress.buffer_bytes = self._buffers.nbytes
        for kind, fields in sorted(saved["passes"].items()):
            begun = _Pass(**fields | {"own": fields["own"].cpu()})
            operation, calls = self._operation(kind, group, begun), -(-begun.age // begun.gap)
            is_over = calls > operation.hops
            for _ in range(0 if is_over else calls):
                operation.advance()
            self._passes[kind] = begun, None if is_over else operation
