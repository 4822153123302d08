"""Running gloo's blocking waits in another thread, so that the caller can give them up.

gloo's own timeout cannot do this: over TCP it closes the connection when it fires.
"""

import queue
import threading
from collections.abc import Callable

POLL_SECONDS = 0.05


class Call:
    """A function that the waiter's thread runs, and the error that it ended with, if any."""

    def __init__(self, function: Callable[[], None]) -> None:
        self.function = function
        self.outcome: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

    def has_finished(self) -> bool:
        """Wait for up to `POLL_SECONDS`. Raises what the function raised."""
        try:
            error = self.outcome.get(timeout=POLL_SECONDS)
        except queue.Empty:
            return False
        if error is not None:
            raise error
        return True


class Waiter:
    """A thread that runs calls one after another."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Call | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=_serve, args=(self._calls,), daemon=True)
        self._thread.name = "actc-waiter"
        self._thread.start()

    def start(self, function: Callable[[], None]) -> Call:
        self._calls.put(call := Call(function))
        return call

    def close(self) -> None:
        self._calls.put(None)
        # A thread that returns from gloo while Python shuts down aborts the process.
        if threading.current_thread() is not self._thread:
            self._thread.join(0.5)


def _serve(calls: "queue.SimpleQueue[Call | None]") -> None:
    while (call := calls.get()) is not None:
        try:
            call.function()
            call.outcome.put(None)
        except Exception as error:
            call.outcome.put(error)
        del call  # it holds buffers, and perhaps a dead group
