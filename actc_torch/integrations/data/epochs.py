"""Making every process's loader end after the same batch, when their lengths differ."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ..collectives import gather_json, rank
from ..flags import Flags
from .division import FindAgent, Share

_NONE = object()


class EvenLoader:
    """Stands in for a loader, and reads it again until the epoch is over on every process.

    With a `length`, the epoch has so many batches. Otherwise the processes agree on its end, unless
    they are known to `end_together`. With a `share`, it keeps only those of the loader's batches.
    """

    def __init__(
        self,
        loader: Any,
        length: int | None,
        find_agent: FindAgent,
        share: Callable[[], Share] = lambda: Share(0, 1, 1),
        end_together: bool = False,
    ) -> None:
        self._loader, self._length, self._find_agent = loader, length, find_agent
        self._share, self._end_together, self._skipped = share, end_together, 0
        #: How many of this epoch's batches so far are not repeats. Those come first.
        self.new_batches = 0

    def skipping(self, count: int) -> "EvenLoader":
        """For a resume, which throws away so many batches. They need no agreement."""
        other = object.__new__(EvenLoader)
        vars(other).update(vars(self), _skipped=count)
        return other

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._loader.__class__

    def __getattr__(self, name: str) -> Any:
        if name == "_loader":
            raise AttributeError(name)
        return getattr(self._loader, name)

    def __len__(self) -> int:
        if self._length is None:
            raise TypeError("This loader has no length.")
        return self._length

    def __iter__(self) -> Iterator[Any]:
        self.new_batches = 0
        return self._epoch(iter(self._loader))  # which starts its workers now, as a loader does

    def _epoch(self, first_pass: Iterator[Any]) -> Iterator[Any]:
        ending, batches = _Ending(self._find_agent), self._own_batches(first_pass)
        has_passed = False
        for count in itertools.count() if self._length is None else range(self._length):
            batch, is_new = next(batches, (_NONE, False))
            has_passed |= batch is _NONE
            if self._length is None and self._end_together and has_passed:
                return
            is_open = self._length is None and not self._end_together and count >= self._skipped
            if is_open and ending.is_over(has_passed, count):
                return
            if batch is _NONE:
                batches = self._own_batches(iter(self._loader))
                batch, _ = next(batches, (_NONE, False))
            if batch is _NONE:
                raise ValueError(
                    f"Rank {rank()}'s data has ended after {count} batches and does not start "
                    "again, while other hosts have more. Every host takes the same steps. Let the "
                    "data set's __iter__ begin anew on each call, or stop at a number of steps."
                )
            self.new_batches += is_new and not has_passed
            yield batch

    def _own_batches(self, batches: Iterable[Any]) -> Iterator[tuple[Any, bool]]:
        """One pass. It is padded with a repeat, so that all who share the data get as many."""
        first, position, share = _NONE, -1, self._share()
        for position, batch in enumerate(batches):
            first = batch if first is _NONE else first
            if share.has(position):
                yield batch, True
                share = self._share()
        for rest in range(position + 1, position + 1 + -(position + 1) % share.total):
            if share.has(rest):
                yield first, False


class _Ending:
    """Finds the batch by which every process has been through its data once."""

    def __init__(self, find_agent: FindAgent) -> None:
        self._find_agent, self._has_told = find_agent, False
        self._flags: Flags | None = None
        self._steps = agent.steps if (agent := find_agent()) else None

    def is_over(self, has_passed: bool, count: int) -> bool:
        """Call it before every batch. It gives the same answer on all processes."""
        agent = self._find_agent()
        if agent is not None and self._steps is None:
            self._steps = agent.steps
        if agent is None or agent.steps == self._steps:  # an evaluation, which may wait
            return all(gather_json(has_passed).values())
        flags = self._flags = self._flags or Flags(agent)
        if flags.is_due() and all(gather_json(has_passed).values()):
            return True
        if not has_passed or self._has_told:
            return False
        self._has_told = True
        return flags.now_or_later("passed", f"before batch {count}")
