"""The agents' processes on this host, and the variables that they get."""

import contextlib
import functools
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from .._utils.first_step import STEPPED_VARIABLE
from ..cluster.membership.base import JOINED_VARIABLE
from ..cluster.rendezvous import FOUNDERS_VARIABLE
from ..transport import addresses, secret
from ..transport.gloo.environment import connect_lazily, keep_to_loopback, use_interface_of
from ..transport.zeromq.port import ROUTER_VARIABLE
from ..transport.zeromq.redirection import LATE_VARIABLE
from ..transport.zeromq.store import ATTEMPT_VARIABLE
from . import bootstrap, verdict
from .bootstrap import STOP_VARIABLE
from .host import Host
from .messages import DEFAULT_PORT, Assignment
from .verdict import VERDICT_VARIABLE, Verdict

_HAS_SIGNALS = sys.platform != "win32"


class Worker:
    """The process of one agent, which may be restarted. `arguments` are those of Python."""

    def __init__(
        self, rank: int, arguments: Sequence[str], environment: Mapping[str, str], folder: Path
    ) -> None:
        self.rank, self.restarts = rank, 0
        self._command = [sys.executable, bootstrap.__file__, *arguments]
        self._environment, self._folder = environment, folder
        # The files through which the agent and its launcher tell each other things, by variable.
        names = [JOINED_VARIABLE, STEPPED_VARIABLE, VERDICT_VARIABLE]
        names += [] if _HAS_SIGNALS else [STOP_VARIABLE]
        self._files = {name: folder / f"{rank}-{name}" for name in names}
        self._previous_verdict: Verdict | None = None
        self._deadline: float | None = None
        self._process = self._start()

    def _start(self) -> "subprocess.Popen[bytes]":
        for path in self._folder.glob(f"{self.rank}-*"):
            path.unlink(missing_ok=True)
        count = int(self._environment["TORCHELASTIC_RESTART_COUNT"]) + self.restarts
        own = {name: str(path) for name, path in self._files.items()}
        own["TORCHELASTIC_RESTART_COUNT"] = str(count)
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
        self._previous_verdict = None if self.has_stepped else self._verdict
        self._process = self._start()

    @property
    def code(self) -> int | None:
        return self._process.poll()

    def is_beyond_repair(self, trusts_repeats: bool = False) -> bool:
        """Whether a restart would meet its error again. If it `trusts_repeats`, that is also so of
        an unknown error that has ended two starts in a row."""
        before = self._previous_verdict if trusts_repeats else None
        return bool(self.code) and self._verdict.is_final(self.has_stepped, before)

    @property
    def _verdict(self) -> Verdict:
        return verdict.read(self._files[VERDICT_VARIABLE])

    @property
    def has_stepped(self) -> bool:
        return self._files[STEPPED_VARIABLE].exists()

    @property
    def has_joined(self) -> bool:
        """Whether this process has been part of a network that outlives an agent."""
        return self._file(JOINED_VARIABLE, "continue").exists()

    @property
    def raises(self) -> bool:
        """Whether it has been part of a network that does not."""
        return self._file(JOINED_VARIABLE, "raise").exists()

    def _file(self, name: str, suffix: object) -> Path:
        """It says all in its name, since an empty file fits on a full disk."""
        return Path(f"{self._files[name]}.{suffix}")

    @property
    def ending(self) -> str:
        if (code := self.code or 0) < 0:
            with contextlib.suppress(ValueError):
                return f"agent {self.rank} was ended by {signal.Signals(-code).name}"
        return f"agent {self.rank} exited with code {code}"

    def ask_to_stop(self, number: int) -> None:
        """It alone is told, and not the processes that it has started."""
        with contextlib.suppress(OSError):
            if _HAS_SIGNALS:
                self._process.send_signal(number)
            else:
                self._file(STOP_VARIABLE, int(number)).touch()

    def end_within(self, seconds: float) -> None:
        """Call it again and again. It sends SIGTERM once, and kills after so many seconds."""
        if self._deadline is None:
            self._deadline = time.monotonic() + seconds
            self.ask_to_stop(signal.SIGTERM)
        elif time.monotonic() > self._deadline:
            self.kill()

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


# ---- torchrun's variables, and those of the network engine


def agent_environment(host: Host, told: Assignment, local: int, agents: int) -> dict[str, str]:
    """For the agent with this number among the host's `agents`."""
    values = {
        "RANK": told.first_rank + local,
        "WORLD_SIZE": max(told.founders, told.first_rank + agents),
        "LOCAL_RANK": local,
        "LOCAL_WORLD_SIZE": agents,
        "GROUP_RANK": told.host,
        "GROUP_WORLD_SIZE": len(told.names),
        "MASTER_ADDR": told.leader_address,
        "MASTER_PORT": told.store_port or host.port or DEFAULT_PORT,
        "TORCHELASTIC_USE_AGENT_STORE": True,
        "TORCHELASTIC_RUN_ID": told.job,
        "TORCHELASTIC_RESTART_COUNT": told.attempt,
    }
    if host.setup.engine == "zeromq":
        values |= {
            ROUTER_VARIABLE: host.router.location,
            ATTEMPT_VARIABLE: told.attempt,
            FOUNDERS_VARIABLE: told.founders,
            LATE_VARIABLE: "1" * told.continues,
        }
    environment = os.environ | {name: str(value) for name, value in values.items()}
    environment.setdefault("PYTHONUNBUFFERED", "1")
    if agents > 1:
        environment.setdefault("OMP_NUM_THREADS", str(max(1, _cores() // agents)))
    if sys.platform == "win32":
        environment.setdefault("USE_LIBUV", "0")
    if host.setup.secret:
        environment[secret.VARIABLE] = host.setup.secret
    if host.setup.engine == "zeromq":
        keep_to_loopback(environment)  # gloo and NCCL serve groups within this host
        return environment
    connect_lazily(told.founders, environment)
    if "ACTC_STORE" in environment:
        return environment
    if not host.port:  # this machine's other users can reach loopback too
        environment[secret.VARIABLE] = _secret_of_a_lone_host()
    if told.is_local:
        keep_to_loopback(environment)
        return environment
    if not host.setup.key:  # the first host has had --insecure
        environment[secret.INSECURE_VARIABLE] = "1"
    if not addresses.is_loopback(own := addresses.source_for(told.leader_address)):
        use_interface_of(own, environment)
    return environment


_secret_of_a_lone_host = functools.cache(secret.make)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1
