"""A newcomer's requests to the members of a job, who each send a part. See `serving.py`."""

import contextlib
import json
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, NamedTuple

import torch
from rich.console import Console
from rich.progress import (
    BarColumn,
    DownloadColumn,
    Progress,
    TaskID,
    TimeRemainingColumn,
    TransferSpeedColumn,
)

from .._utils.announcing import announce, show_bytes, show_seconds
from ..cluster.membership.elastic import ElasticMembership
from ..transport.base import Reply

_LONGEST_SILENCE = _REPORT_EVERY = 10.0  # seconds
_BATCHES, _SMALLEST_BATCH = 4, 2**22  # requests to each member, and their bytes


class Reader:
    """A member's reply, as values and bytes. Every fault is an OSError."""

    def __init__(self, reply: Reply, on_bytes: Callable[[int], None] = lambda count: None) -> None:
        self._reply, self._on_bytes = reply, on_bytes

    def _next(self, kind: Any) -> Any:
        for item in self._reply:
            self._on_bytes(len(item) if isinstance(item, bytes) else 0)
            if isinstance(item, kind):
                return item
            if item is not None:  # which only shows that the member is alive
                break
        raise ConnectionAbortedError("the reply has ended")

    def read(self, count: int | None = None) -> bytearray:
        """So many bytes, or as many as the member announces."""
        data, count = bytearray(), self._next(int) if count is None else count
        while len(data) < count:
            data += self._next(bytes)
        if len(data) != count:
            raise ConnectionError("the reply is too long")
        return data

    def packed(self) -> Any:
        """A JSON value, or None if the member has nothing to give."""
        try:
            count = self._next(int)
        except ConnectionAbortedError:
            return None
        try:
            return json.loads(zlib.decompress(self.read(count)))
        except (ValueError, zlib.error) as error:
            raise ConnectionError("the reply is damaged") from error


class Item(NamedTuple):
    """Something that any member can send, and the function that takes it in."""

    request: list
    nbytes: int
    take: Callable[[Reader], None]


class Sources:
    """The members from which this agent fetches."""

    def __init__(self, membership: ElasticMembership, members: list[int], timeout: float) -> None:
        self._membership = membership
        self._patience = min(max(timeout, 3.0), _LONGEST_SILENCE)
        #: Those that have something to give, as far as is known, and those that did not answer.
        self.members, self.unreachable = members, list[int]()

    def _reply(self, member: int, request: dict[str, Any], seconds: float) -> Reply:
        return self._membership.request(
            member, {"agent": self._membership.agent, **request}, seconds
        )

    def ask(self, member: int, seconds: float = 0, **request: Any) -> Any:
        """One member's answer, or None. It may be silent for so many more `seconds`."""
        try:
            with contextlib.closing(
                self._reply(member, request, self._patience + seconds)
            ) as reply:
                return Reader(reply).packed()
        except OSError:
            self.unreachable.append(member)
            return None

    def ask_all(self, **request: Any) -> dict[int, Any]:
        """The answers of those that have one. The others are not asked again."""
        with ThreadPoolExecutor(len(self.members) or 1, "actc-fetch") as pool:
            answers = list(pool.map(lambda member: self.ask(member, **request), self.members))
        found = {k: each for k, each in zip(self.members, answers, strict=True) if each is not None}
        self.members = list(found)
        return found

    def fetch(
        self, items: Sequence[Item], on_bytes: Callable[[int], None], seconds: float, **request: Any
    ) -> bool:
        """Whether all the items came within so many seconds. A faster member sends more of them."""
        waiting, total = deque(items), sum(item.nbytes for item in items)
        # The host that forwards has not planned for those bytes, and can send the same itself.
        members = [k for k in self.members if not self._membership.is_relayed(k)] or self.members
        share = total / max(len(members), 1)
        batch_bytes = min(max(share / _BATCHES, _SMALLEST_BATCH), share)
        deadline, lock, has_ended = time.monotonic() + seconds, threading.Lock(), threading.Event()

        def count(nbytes: int) -> None:
            if has_ended.is_set() or time.monotonic() > deadline:
                raise TimeoutError
            with lock:
                on_bytes(nbytes)

        def fetch_from(member: int) -> None:
            torch.set_flush_denormal(False)  # or this thread might compute other bits
            while True:
                with lock:
                    batch = _take(waiting, batch_bytes)
                if not batch:
                    return
                listed = request | {"items": [item.request for item in batch]}
                reply = self._reply(member, listed, min(self._patience, seconds))
                try:
                    with contextlib.closing(reply), torch.no_grad():
                        while batch:
                            batch[0].take(Reader(reply, count))
                            batch.popleft()
                except OSError:
                    waiting.extend(batch)
                    return

        with ThreadPoolExecutor(len(members) or 1, "actc-fetch") as pool:
            try:
                list(pool.map(fetch_from, members))
            finally:
                has_ended.set()  # on Ctrl-C, say
        return not waiting


def _take(waiting: deque[Item], nbytes: float) -> deque[Item]:
    batch = deque[Item]()
    while waiting and nbytes > 0:
        batch.append(waiting.popleft())
        nbytes -= batch[-1].nbytes
    return batch


class Meter:
    """Shows how far a newcomer has come: by a bar on a terminal, or else by a few lines."""

    #: Of the fetch that is under way in this process.
    share: ClassVar[float | None] = None

    def __init__(self, agent: int) -> None:
        self._agent, self._done, self._total = agent, 0, 0
        self._began = self._shown = time.monotonic()
        self._bar: Progress | None = None

    def __enter__(self) -> "Meter":
        return self

    def __exit__(self, *_: object) -> None:
        Meter.share = None
        if self._bar:
            self._bar.stop()

    def expect(self, nbytes: int) -> None:
        """So many bytes are still to come."""
        if not self._total:
            announce(
                __name__,
                f"actc: agent {self._agent} fetches {show_bytes(nbytes)} from the running job, "
                "while that trains. It joins once it has caught up.",
            )
            self._bar = _start_bar()
        self._total = self._done + nbytes
        self.count(0)

    def count(self, nbytes: int) -> None:
        self._done, now, total = self._done + nbytes, time.monotonic(), self._total
        if not total:
            return
        Meter.share = min(self._done / total, 1)
        if self._bar:
            self._bar.update(TaskID(0), total=total, completed=self._done)
        elif 0 < self._done < total and now > self._shown + _REPORT_EVERY:
            self._shown, left = now, (total - self._done) / self._done * (now - self._began)
            announce(
                __name__,
                f"actc: agent {self._agent} has {self._done / total:.0%} of {show_bytes(total)}. "
                f"The rest takes about {show_seconds(left)}.",
            )

    def finish(self) -> None:
        self.__exit__()
        if self._total:
            taken = f"{show_bytes(self._done)} in {show_seconds(time.monotonic() - self._began)}"
            announce(__name__, f"actc: agent {self._agent} has caught up, with {taken}.")


def _start_bar() -> Progress | None:
    if not (console := Console(stderr=True)).is_terminal:
        return None
    columns = (
        "The model",
        BarColumn(),
        DownloadColumn(),
        TransferSpeedColumn(),
        TimeRemainingColumn(),
    )
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    bar.add_task("")
    bar.start()
    return bar
