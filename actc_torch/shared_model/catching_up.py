"""How a newcomer gets the shared model without stopping the job.

1. It starts from the best copy that it has: its state, its anchor, a checkpoint or its weights.
2. While the members train, it fills that copy's gaps. The model moves meanwhile, so it makes
   further passes, each shorter than the last.
3. It asks to join. The members regroup, and at the common pace wait for one last short pass.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..cluster import copying
from ..cluster.membership.elastic import ElasticMembership
from ..errors import MembershipError
from ..parameters.layout import boxes
from .anchor import Anchor
from .fetching import Item, Meter, Reader, Sources
from .messages import Answer, unpack
from .replica import Replica

_FEW_BYTES = 2**15  # which the members can wait for on any link
_SMALL_LACK = 1 / 8  # in bits an entry: about two turns' moves
_QUICK_PASS, _RETRY = 1.0, 0.5  # seconds
_SLICE = 2**20  # entries

#: From a member's rank and its account of the job, and the replica so far: the copies that this
#: agent could start from. It takes at most two.
Copies = Callable[[int, dict[str, Any], Replica | None], Iterator[Replica]]
Guard = Callable[[], contextlib.AbstractContextManager[object]]


class Newcomer:
    """An agent's copy of the shared model, until it has joined."""

    def __init__(
        self,
        membership: ElasticMembership,
        timeout: float,
        is_awaited: bool = True,
        guard: Guard = contextlib.nullcontext,
    ) -> None:
        """At the common pace it `is_awaited` in step 3. `guard` locks a replica that is in use."""
        self._membership, self._timeout, self._guard = membership, timeout, guard
        self._few_bytes = _FEW_BYTES * is_awaited
        self.replica: Replica | None = None
        self.anchor: Anchor | None = None
        #: Whether the tensors that rounds do not exchange have been compared in full.
        self.has_the_rest = False
        self._patience = 3.0  # seconds for which the members may be kept waiting

    def catch_up(self, copies: Copies, unexchanged: Callable[[], Mapping[str, Tensor]]) -> None:
        """Steps 1 and 2. It returns at once unless a job with a shared model is running."""
        with Meter(self._membership.agent) as meter:
            self._make_passes(copies, unexchanged, meter)

    def _make_passes(
        self, copies: Copies, unexchanged: Callable[[], Mapping[str, Tensor]], meter: Meter
    ) -> None:
        membership = self._membership
        was_quick, has_asked_again, whole_at = False, False, time.monotonic()
        while True:
            sources = Sources(membership, membership.running_members(), self._timeout)
            if (lack := self._find_lack(sources, copies, self.replica is None)) is None:
                return
            assert self.replica is not None
            began, entries = time.monotonic(), sum(map(len, self.replica.shared.flat))
            whole_at = whole_at if sources.unreachable else began
            if sources.unreachable and not has_asked_again:
                has_asked_again = True  # a link that was just coming up would miss a whole pass
            elif self.anchor:
                self._go_back(self.replica, self.anchor, sources, lack)
            elif not self.has_the_rest:
                self._fetch_the_rest(unexchanged(), sources, meter, sum(lack))
                time.sleep(0 if self.has_the_rest else _RETRY)
            elif sum(lack) > max(_SMALL_LACK * entries / 8, _FEW_BYTES) and not was_quick:
                meter.expect(sum(lack))
                is_complete = _fetch(self.replica, sources, lack, meter, math.inf, self._guard)
                was_quick = is_complete and time.monotonic() - began < _QUICK_PASS
                time.sleep(0 if is_complete else _RETRY)
            elif not sources.unreachable:
                meter.finish()
                return
            elif began - whole_at > 3 * self._timeout:  # a place would only stall the members
                raise MembershipError(
                    f"Agent {membership.agent} cannot reach agents "
                    f"{sorted(set(sources.unreachable))}. {membership.endpoint.advice}"
                )
            else:
                was_quick = False
                time.sleep(_RETRY)

    def fetch_last_moves(self, copies: Copies, members: list[int]) -> bool:
        """Step 3, while the `members` wait. False if it would take too long."""
        sources = Sources(self._membership, members, self._timeout)
        if (lack := self._find_lack(sources, copies, False)) is None or self.replica is None:
            return False
        meter = Meter(self._membership.agent)
        is_complete = _fetch(self.replica, sources, lack, meter, self._patience, self._guard)
        self._patience *= 1 if is_complete else 2
        return is_complete

    def _find_lack(self, sources: Sources, copies: Copies, may_compare: bool) -> list[int] | None:
        """The bytes that each fragment lacks. It takes a new copy first, if none fits."""
        if (lack := _ask_lack(self.replica, sources)) != []:
            return lack
        if not (job := sources.ask(sources.members[0], asks="job")):
            return None
        found = copies(sources.members[0], job, self.replica)
        self.replica, self.has_the_rest = next(found), False
        if (lack := _ask_lack(self.replica, sources)) and may_compare:
            saved = next(found, None)
            if saved and (other := _ask_lack(saved, sources)) and sum(other) < sum(lack):
                self.replica, lack = saved, other
        return lack or None

    def _go_back(self, replica: Replica, anchor: Anchor, sources: Sources, lack: list[int]) -> None:
        """To the anchor, in each fragment that lacks less from there."""
        self.anchor = None
        answers = sources.ask_all(asks="lack", cut=anchor.cut, heads=anchor.heads).values()
        other = min(filter(None, answers), key=sum, default=lack)
        for index in (k for k, nbytes in enumerate(lack) if other[k] < nbytes):
            with self._guard():
                anchor.restore(replica, index)

    def _fetch_the_rest(
        self, tensors: Mapping[str, Tensor], sources: Sources, meter: Meter, to_follow: int
    ) -> None:
        """Frozen weights and buffers, where they differ from a member's."""
        theirs = sources.ask(sources.members[0], self._timeout, asks="listing")
        items = _differing(tensors, theirs or {})
        if (nbytes := sum(item.nbytes for item in items)) > self._few_bytes:
            meter.expect(nbytes + to_follow)
            if not sources.fetch(items, meter.count, math.inf, asks="tensors"):
                return
        self.has_the_rest = theirs is not None


def _ask_lack(replica: Replica | None, sources: Sources) -> list[int] | None:
    """It is empty if the job has other fragments, and None if it has no shared model."""
    cut, heads = (replica.cut, [log.head for log in replica.logs]) if replica else ("", [])
    answers = sources.ask_all(asks="lack", cut=cut, heads=heads)
    sources.members = [member for member, lack in answers.items() if lack] or sources.members
    return min(answers.values(), key=lambda lack: (not lack, sum(lack)), default=None)


def _fetch(
    replica: Replica, sources: Sources, lack: list[int], meter: Meter, seconds: float, guard: Guard
) -> bool:
    """One pass. False if it was cut short, or if a fragment has to be asked for again."""
    taken = []

    def take(reader: Reader) -> None:
        try:
            (answer,) = unpack(reader.read())
        except ValueError as error:
            raise ConnectionError("the reply is damaged") from error
        with guard():
            taken.append(isinstance(answer, Answer) and replica.take(answer))

    items = [Item(list(replica.ask(k)), nbytes, take) for k, nbytes in enumerate(lack) if nbytes]
    return sources.fetch(items, meter.count, seconds, asks="fragments", cut=replica.cut) and all(
        taken
    )


def _differing(tensors: Mapping[str, Tensor], theirs: copying.Listing) -> list[Item]:
    def take(tensor: Tensor, start: int, stop: int, reader: Reader) -> None:
        for box in boxes(tensor.detach(), start, stop):
            box.copy_(torch.frombuffer(reader.read(box.nbytes), dtype=box.dtype).view(box.shape))

    items = []
    for name, (kind, checksum) in copying.listing(tensors).items():
        if name in theirs and theirs[name][0] == kind and theirs[name][1] != checksum:
            tensor = tensors[name]
            for start in range(0, tensor.numel(), _SLICE):
                stop = min(start + _SLICE, tensor.numel())
                taker = functools.partial(take, tensor, start, stop)
                items.append(Item([name, start, stop], (stop - start) * tensor.itemsize, taker))
    return items
