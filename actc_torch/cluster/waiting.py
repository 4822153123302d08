"""Adding up the time for which the training loop waits for other agents."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import ClassVar


class WaitClock:
    """The seconds inside `running()`. Our own threads do not count: the loop goes on meanwhile."""

    #: Those of all agents in this process, which has one for each wrapped optimizer.
    in_process: ClassVar[float] = 0.0

    def __init__(self) -> None:
        self.seconds, self.is_running = 0.0, False

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        if self.is_running or threading.current_thread().name.startswith("actc-"):
            yield
            return
        start, self.is_running = time.perf_counter(), True
        try:
            yield
        finally:
            seconds, self.is_running = time.perf_counter() - start, False
            self.seconds += seconds
            WaitClock.in_process += seconds

    def take(self) -> float:
        """The seconds so far. It then counts from 0."""
        seconds, self.seconds = self.seconds, 0.0
        return seconds
