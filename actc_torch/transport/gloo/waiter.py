"""Blocking calls that can be walked away from."""

import queue
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

POLL_SECONDS = 0.05


class Waiter:
    """Runs calls in a thread while the caller watches the clock, the heartbeats and Ctrl-C.

    gloo's own timeout cannot do this: over TCP it closes the connection when it fires.
    """

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread = threading.Thread(target=_serve, args=(self._calls,), daemon=True)
        self._thread.name = "actc-waiter"
        self._thread.start()

    def run(self, call: Callable[[], T], watch: Callable[[float], None]) -> T:
        """The result of `call`. `watch` gets the seconds waited so far, and raises to give up."""
        outcome: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._calls.put((call, outcome))
        start = time.monotonic()
        while True:
            try:
                result, error = outcome.get(timeout=POLL_SECONDS)
                break
            except queue.Empty:
                pass
            watch(time.monotonic() - start)
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        self._calls.put(None)
        # A thread that returns from gloo while Python shuts down aborts the process.
        if threading.current_thread() is not self._thread:
            self._thread.join(0.5)


def _serve(calls: "queue.SimpleQueue[Any]") -> None:
    while (job := calls.get()) is not None:
        try:
            job[1].put((job[0](), None))
        except Exception as error:
            job[1].put((None, error))
        del job  # it holds buffers, and perhaps a dead group
