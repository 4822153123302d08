"""Dividing a framework's data among processes that may hold the same data, or each their own.

Processes that hold the same data form a *group*, and deal its examples out among themselves. An
epoch lasts until the group that needs longest has seen all of its data. The others begin again.
"""

import copy
import itertools
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any, NamedTuple, TypeVar

from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from .._utils import data_signature as signature
from .._utils.announcing import announce
from .._utils.data_signature import Signature, are_same
from ..cluster.rendezvous import count_founders
from ..optim.optimizer import ACTCOptimizer
from . import job_records
from .collectives import gather_json, is_alone, rank
from .steps import Flags

T = TypeVar("T")
FindAgent = Callable[[], ACTCOptimizer | None]

_EAGER_LOOKS = 8  # a member that was a few steps behind looks before the new host has written
_RETRY = 2.0  # seconds between looks for what a new host holds
_NONE = object()


class Holding(NamedTuple):
    """What one process tells the others of a loader. Its *items* are examples, or whole batches."""

    signature: Signature
    items: int | None  # in a pass over all of its data, if that is known
    batch_size: int = 1  # in items
    accumulation: int = 1  # batches in a step
    drops_last: bool = False
    is_training: bool = True  # False if the loader may be for evaluation


class Share(NamedTuple):
    """Of every `total` consecutive items, a process takes those from `start` to before `stop`."""

    start: int
    stop: int
    total: int

    def has(self, position: int) -> bool:
        return self.start <= position % self.total < self.stop


def groups_of(signatures: Mapping[int, Signature]) -> list[list[int]]:
    groups: list[list[int]] = []
    for k in sorted(signatures):
        same = (group for group in groups if are_same(signatures[group[0]], signatures[k]))
        if (group := next(same, None)) is None:
            groups.append(group := [])
        group.append(k)
    return groups


def needs_same_data(feature: str, groups: list[list[int]]) -> ValueError:
    return ValueError(
        f"{feature} needs the same data on every host, and the ranks {groups} each have their "
        "own. Do without it, or give all hosts the same data."
    )


class Division:
    """One process's part of one loader. It follows a job that grows, without a message."""

    def __init__(self, holdings: Mapping[int, Holding], own: int, founders: int) -> None:
        self.holdings, self._own, self._founders = dict(holdings), own, founders
        self._look_up: Callable[[], Mapping[int, Holding]] = dict
        self._epochs = 0  # that it has begun
        self._regroup()
        first = [each for k, each in self.holdings.items() if k < founders] or [holdings[own]]
        #: Whether the job's first hosts all have batches and steps of one size.
        self.is_uniform = (
            len({(e.batch_size, e.is_training and e.accumulation) for e in first}) == 1
        )
        lengths = [self._steps_for(group) for group in self.groups if group[0] < founders]
        #: The steps in an epoch, or None if a stream does not say. It stays when the job grows.
        self.steps = None if None in lengths else max(filter(None, lengths), default=0)

    @classmethod
    def agree(cls, name: str, own: Holding, find_agent: FindAgent) -> "Division":
        """Collective. `name` is the same for this loader on every host, also one that joins."""
        name, founders = f"data/{name}", count_founders()
        job_records.write(f"{name}/{rank()}", own)
        told = gather_json(own)
        told |= job_records.read(name, set(range(max(founders, rank()))) - told.keys())
        self = cls({k: Holding(*each) for k, each in told.items()}, rank(), founders)
        if is_alone():  # it may have other data than the host whose place it takes
            self.steps = job_records.read(name, ["steps"]).get("steps", self.steps)
        elif rank() == min(told):
            job_records.write(f"{name}/steps", self.steps)
        empty = [k for k, each in self.holdings.items() if each.items == 0]
        if empty and not self.is_shared and (rank() in empty or not is_alone()):
            raise ValueError(
                f"Ranks {empty} have no examples in a data set that others have. Every host takes "
                "the same steps, so give each some data."
            )
        looked_at, looks = -math.inf, Counter[int]()

        def look_up() -> dict[int, Holding]:
            nonlocal looked_at
            count = agent.world_size if (agent := find_agent()) else 0
            if not (new := set(range(count)) - self.holdings.keys()):
                return {}
            looks[count] += 1
            if looks[count] > _EAGER_LOOKS and time.monotonic() < looked_at + _RETRY:
                return {}
            looked_at = time.monotonic()
            return {k: Holding(*each) for k, each in job_records.read(name, new).items()}

        self._look_up = look_up
        return self

    def _regroup(self) -> None:
        self.groups = groups_of({k: each.signature for k, each in self.holdings.items()})
        (self.group,) = (group for group in self.groups if self._own in group)

    @property
    def is_shared(self) -> bool:
        return len(self.groups) == 1

    @property
    def batches(self) -> int | None:
        """In an epoch of this process."""
        return self.steps and self.steps * self._batches_in_a_step(self._own)

    def _batches_in_a_step(self, k: int) -> int:
        return 1 if self.is_uniform else self.holdings[k].accumulation

    def _width(self, k: int) -> int:
        return self.holdings[k].batch_size * self._batches_in_a_step(k)

    def _steps_for(self, group: list[int]) -> int | None:
        holding = self.holdings[group[0]]
        if holding.items is None:
            return None
        steps = holding.items / sum(self._width(k) for k in group if k < self._founders)
        return max(math.floor(steps), 1) if holding.drops_last and steps else math.ceil(steps)

    def share(self) -> Share:
        if new := self._look_up():
            self.holdings |= new
            self._regroup()
        start = sum(self._width(k) for k in self.group if k < self._own)
        return Share(start, start + self._width(self._own), sum(map(self._width, self.group)))

    def deal(self, items: Iterable[T], done: int = 0) -> Iterator[tuple[T, bool]]:
        """This process's items without end, each with whether it belongs to the first pass.

        It leaves out those that the job's first hosts have taken in `done` batches of the epoch.
        """
        size, batch_size = self.holdings[self._own].items or 0, self.holdings[self._own].batch_size
        first_hosts = sum(self._width(k) for k in self.group if k < self._founders)
        skipped = done * (first_hosts or batch_size) // self._batches_in_a_step(self._own)
        share, taken = self.share(), 0
        # A host that joins may have more data than an epoch holds. It goes on where it left off.
        in_an_epoch = (self.steps or 0) * share.total
        start = self._epochs * in_an_epoch % size if size >= in_an_epoch + share.total else 0
        self._epochs, skipped = self._epochs + 1, skipped + start
        for position, item in itertools.islice(enumerate(itertools.cycle(items)), skipped, None):
            if share.has(position):
                yield item, position < start + size
                if not (taken := taken + 1) % batch_size:
                    share = self.share()

    def scramble(self, index: int) -> int:
        """Hosts have one seed. Groups whose data is nearly the same must not take equal batches."""
        size = self.holdings[self._own].signature["size"]
        if not size or size != self.holdings[self._own].items:
            return index
        return (index + size * self.group[0] // max(self._founders, self.group[0] + 1)) % size

    def announce(self) -> None:
        if not self.is_shared and self._own == min(self.holdings):
            announce(__name__, describe(self))


def describe(division: Division) -> str:
    def held(group: list[int]) -> str:
        size: Any = division.holdings[group[0]].signature["size"]
        return f"ranks {group} have {'a stream' if size is None else f'{size:,} examples'}"

    return (
        f"actc: the hosts hold different data: {', '.join(map(held, division.groups))}. An epoch "
        "covers all of it, and a host that finishes first repeats its own."
    )


# ---- making every process's loader end after the same batch, when their lengths differ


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


# ---- taking the signature of a loader's data, without losing any of a stream


class _Stream(IterableDataset):
    """Hides a data set's shards. Accelerate would deal those out, and a rank could end early.

    Its first pass begins with what was `taken` from the data set.
    """

    def __init__(self, dataset: Any, taken: signature.Taken | None) -> None:
        self._dataset, self._taken = dataset, taken

    def __iter__(self) -> Iterator[Any]:
        taken, self._taken, worker = self._taken, None, get_worker_info()
        if taken is None or (worker and worker.id):
            return iter(self._dataset)
        self._kept = taken
        return itertools.chain(taken.examples, taken.rest or self._dataset)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._dataset, name)


class _SizedStream(_Stream):
    """The same, for a data set that knows its length."""

    def __len__(self) -> int:
        return len(self._dataset)


def signed(loader: DataLoader) -> tuple[DataLoader, signature.Signature]:
    """The loader to use from now on, and the signature of its data."""
    if not isinstance(dataset := loader.dataset, IterableDataset):
        return loader, signature.of_indexed(dataset, getattr(loader.batch_sampler, "sampler", None))
    found, taken = signature.of_stream(dataset, loader.num_workers > 0)
    if taken or hasattr(dataset, "n_shards"):
        loader, kind = copy.copy(loader), _SizedStream if isinstance(dataset, Sized) else _Stream
        vars(loader)["dataset"] = kind(dataset, taken)
    return loader, found | {"selection": loader.batch_size}  # a stream is dealt out in batches
