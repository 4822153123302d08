"""A thread that works on several jobs beside the training loop, each of which may have to wait."""

import threading
import weakref
from collections.abc import Generator
from typing import Generic, TypeVar

import torch

from .cuda_threads import prepare_thread

T = TypeVar("T")

#: A job is a generator. It yields False while it waits for something, and True after some work.
Work = Generator[bool, None, T]

_SHORTEST_NAP, _LONGEST_NAP = 0.0002, 0.003  # seconds


class Job(Generic[T]):
    """Work that the background thread runs, with its result or its error."""

    def __init__(self, work: Work[T]) -> None:
        self._work, self._done = work, threading.Event()
        self._error: BaseException | None = None

    @property
    def is_done(self) -> bool:
        return self._done.is_set()

    def advance(self) -> bool:
        """Run it up to its next yield. False if it only waits."""
        try:
            if not next(self._work):
                return False
        except StopIteration as stop:
            self._result: T = stop.value
            self._done.set()
        except BaseException as error:
            self.fail(error)
        return True

    def fail(self, error: BaseException) -> None:
        self._work.close()
        self._error = error
        self._done.set()

    def result(self) -> T:
        """Wait until it is done. Raises what it raised."""
        self._done.wait()
        if self._error is not None:
            raise self._error
        return self._result


class _Queue:
    """What the thread shares with its `Background`, to which it must hold no reference."""

    def __init__(self) -> None:
        self.jobs: list[Job] = []
        self.changed, self.is_closed = threading.Event(), False


class Background:
    """Runs jobs in one thread. Of those that can go on, the oldest goes first."""

    def __init__(self, name: str, device: torch.device) -> None:
        """The jobs may use `device`."""
        self._queue = _Queue()
        self.start(_prepare(device))
        thread = threading.Thread(target=_serve, args=(self._queue,), name=name, daemon=True)
        thread.start()
        #: Give up all jobs. It also runs when this object is collected, or the process ends.
        self.close = weakref.finalize(self, _stop, self._queue, thread)

    def start(self, work: Work[T]) -> Job[T]:
        self._queue.jobs.append(job := Job(work))
        self.wake()
        return job

    def wake(self) -> None:
        """Say that a job may be able to go on, so that the thread looks at once."""
        self._queue.changed.set()


def _prepare(device: torch.device) -> Work[None]:
    prepare_thread(device)
    torch.set_flush_denormal(False)  # a thread inherits it, and all agents must get the same bits
    yield True


def _serve(queue: _Queue) -> None:
    nap = _SHORTEST_NAP
    while not queue.is_closed:
        queue.changed.clear()
        if _advance_one(queue.jobs):
            nap = _SHORTEST_NAP
        elif not queue.is_closed:
            queue.changed.wait(nap if queue.jobs else None)
            nap = min(1.3 * nap, _LONGEST_NAP)
    while queue.jobs:
        queue.jobs.pop().fail(RuntimeError("The background thread was stopped."))


def _advance_one(jobs: list[Job]) -> bool:
    for job in list(jobs):
        if job.advance():
            if job.is_done:
                jobs.remove(job)
            return True
    return False


def _stop(queue: _Queue, thread: threading.Thread) -> None:
    queue.is_closed = True
    queue.changed.set()
    # A thread that is inside torch while Python shuts down aborts the process.
    if thread is not threading.current_thread():
        thread.join()
