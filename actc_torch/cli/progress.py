"""Periodic progress lines on stderr, which appear only if a computation takes long."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

FIRST_SECONDS, EVERY_SECONDS = 3.0, 10.0


@contextlib.contextmanager
def showing_progress() -> Iterator[Callable[[str], None]]:
    """Yield a function to call with each stage's name. A thread prints the current stage."""
    stages, done, start = ["0, the graph"], threading.Event(), time.monotonic()

    def show() -> None:
        pause = FIRST_SECONDS
        while not done.wait(pause):
            print(f"After {time.monotonic() - start:.0f} s: stage {stages[-1]}", file=sys.stderr)
            pause = EVERY_SECONDS

    threading.Thread(target=show, daemon=True).start()
    try:
        yield stages.append
    finally:
        done.set()
