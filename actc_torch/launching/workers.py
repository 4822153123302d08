"""The agents' processes on this host."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..cluster.membership.base import JOINED_VARIABLE
from ..transport.zeromq.redirection import LATE_VARIABLE


class Worker:
    """The process of one agent, which may be restarted."""

    def __init__(
        self, rank: int, command: Sequence[str], environment: Mapping[str, str], folder: Path
    ) -> None:
        self.rank, self.restarts = rank, 0
        self._command, self._environment = command, environment
        self._mark = folder / str(rank)
        self._process = self._start()

    def _start(self) -> "subprocess.Popen[bytes]":
        self._mark.unlink(missing_ok=True)
        count = int(self._environment["TORCHELASTIC_RESTART_COUNT"]) + self.restarts
        own = {JOINED_VARIABLE: str(self._mark), "TORCHELASTIC_RESTART_COUNT": str(count)}
        own |= {LATE_VARIABLE: "1"} if self.restarts else {}
        # In a group of its own, so that Ctrl-C reaches it once, through us.
        return subprocess.Popen(
            self._command,
            env={**self._environment, **own},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def restart(self) -> None:
        self.kill()
        self.restarts += 1
        self._process = self._start()

    @property
    def code(self) -> int | None:
        return self._process.poll()

    @property
    def has_joined(self) -> bool:
        """Whether this process has been part of a network that outlives an agent."""
        return self._mode == "continue"

    @property
    def raises(self) -> bool:
        """Whether it has been part of a network that does not."""
        return self._mode == "raise"

    @property
    def _mode(self) -> str:
        with contextlib.suppress(OSError):
            return self._mark.read_text()
        return ""

    @property
    def ending(self) -> str:
        if (code := self.code or 0) < 0:
            with contextlib.suppress(ValueError):
                return f"agent {self.rank} was ended by {signal.Signals(-code).name}"
        return f"agent {self.rank} exited with code {code}"

    def ask_to_stop(self, number: int) -> None:
        """It alone is told, and not the processes that it has started."""
        with contextlib.suppress(OSError):
            self._process.send_signal(getattr(signal, "CTRL_BREAK_EVENT", number))

    def kill(self) -> None:
        if self.code is None:
            with contextlib.suppress(OSError):
                if sys.platform == "win32":
                    self._process.kill()
                else:
                    os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()


def end(workers: Sequence[Worker]) -> None:
    """After a failure. They get a moment to see it, and to say what they saw."""
    _await(workers, 3.0)
    for worker in workers:
        worker.ask_to_stop(signal.SIGTERM)
    _await(workers, 5.0)
    for worker in workers:
        worker.kill()


def _await(workers: Sequence[Worker], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while any(worker.code is None for worker in workers) and time.monotonic() < deadline:
        time.sleep(0.02)
