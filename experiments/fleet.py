"""Agents on hosts of their own, watched and disturbed from outside."""

import contextlib
import os
import re
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from actc_torch.launching.store import GlooStore
from actc_torch.transport import secret

from .launchers import Launchers
from .namespaces import Host
from .processes import fast_starts

PORT, SECRET = 29600, "a secret"


class Holdings(NamedTuple):
    threads: int
    files: int
    connections: int


def _serve(host: Host, keys: Any, is_its_own: bool) -> None:
    host.enter()
    store = GlooStore(port=PORT, key=secret.key_of(SECRET) if is_its_own else "")
    while True:
        keys.value = store.num_keys()
        time.sleep(0.1)


def _live(function: Callable[..., Any], rank: int, host: Host, environment: dict, *more) -> None:
    host.enter()
    os.environ.update(environment)
    with Path(environment["FLEET_LOG"]).open("a") as log:
        os.dup2(log.fileno(), 2)
    function(rank, *more)


class Fleet:
    """Each host but the last runs `function(rank, *arguments)`.

    Under gloo, the last serves the store. Under ZeroMQ, each of the others has a launcher.
    """

    #: Each agent then makes torch's default group too, unless it rejoins.
    is_like_torchrun = True

    def __init__(
        self,
        hosts: Sequence[Host],
        logs: Path,
        function: Callable[..., Any],
        *arguments: Any,
        engine: str = "gloo",
    ) -> None:
        self._launchers = Launchers(len(hosts) - 1, hosts, "a key") if engine != "gloo" else None
        self.hosts, self.count, self._logs = hosts, len(hosts) - 1, logs
        self._context, self._function, self._arguments = fast_starts(), function, arguments
        self.processes: dict[int, Any] = {}
        self.keys = self._context.RawValue("q", -1)

    def start(self, rank: int) -> None:
        store, log = self.hosts[-1].address, str(self._logs / f"agent-{rank}.log")
        environment = {"FLEET_LOG": log, "RANK": str(rank), "WORLD_SIZE": str(self.count)}
        if self._launchers:
            environment |= self._launchers.environment(rank)
        elif self.is_like_torchrun:
            environment |= {"MASTER_ADDR": store, "MASTER_PORT": str(PORT), "ACTC_SECRET": SECRET}
            environment["TORCHELASTIC_USE_AGENT_STORE"] = "True"
        else:
            environment |= {"ACTC_STORE": f"{store}:{PORT}", "ACTC_SECRET": SECRET}
        arguments = self._function, rank, self.hosts[rank], environment, *self._arguments
        self.processes[rank] = self._context.Process(target=_live, args=arguments)
        self.processes[rank].start()

    def kill(self, rank: int) -> None:
        self.processes[rank].kill()
        self.processes[rank].join()

    @contextlib.contextmanager
    def frozen(self, rank: int) -> Iterator[None]:
        os.kill(self.processes[rank].pid, signal.SIGSTOP)
        yield
        os.kill(self.processes[rank].pid, signal.SIGCONT)

    def log(self, rank: int) -> str:
        return (self._logs / f"agent-{rank}.log").read_text()

    def wait_until(self, condition: Callable[[], Any], limit: float = 120) -> float:
        """The seconds that it took."""
        start = time.monotonic()
        while not condition():
            crashed = [k for k, process in self.processes.items() if (process.exitcode or 0) > 0]
            if crashed or time.monotonic() - start > limit:
                logs = "\n-----\n".join(self.log(k)[-2000:] for k in crashed or self.processes)
                raise RuntimeError(f"Agents {crashed} crashed, or the run hangs.\n{logs}")
            time.sleep(0.01)
        return time.monotonic() - start

    def holdings(self, rank: int) -> Holdings:
        """The least of some looks, which leaves out what is only passing."""
        process, looks = psutil.Process(self.processes[rank].pid), []
        for _ in range(5):
            looks.append((process.num_threads(), process.num_fds(), self.connections(rank)))
            time.sleep(0.02)
        return Holdings(*map(min, zip(*looks, strict=True)))

    def semaphores(self, rank: int) -> set[int]:
        """The inodes of the named ones that it has open. They would outlive a kill."""
        rows = Path(f"/proc/{self.processes[rank].pid}/maps").read_text().splitlines()
        return {int(row.split()[4]) for row in rows if "/dev/shm/sem." in row}

    def connections(self, rank: int) -> int:
        """All that are established on its host, as the kernel lists them."""
        tables = Path(f"/proc/{self.processes[rank].pid}/net").glob("tcp*")
        rows = [row.split() for table in tables for row in table.read_text().splitlines()[1:]]
        return sum(row[3] == "01" for row in rows)

    def store_traffic(self, rank: int) -> tuple[int, int]:
        """The packets with data that it has sent to the store, one for each request, and the bytes
        in both directions, as the kernel counts them."""
        command = self.hosts[rank].wrap(["ss", "-tinH", "dport", "=", f":{PORT}"])
        text = subprocess.check_output(command, text=True)
        patterns = r"data_segs_out:(\d+)", r"bytes_(?:sent|received):(\d+)"
        requests, size = (sum(map(int, re.findall(pattern, text))) for pattern in patterns)
        return requests, size

    def __enter__(self) -> "Fleet":
        arguments = self.hosts[-1], self.keys, not self.is_like_torchrun
        self._store = self._context.Process(target=_serve, args=arguments)
        self._store.start()
        self.wait_until(lambda: self.keys.value >= 0)
        for rank in range(self.count):
            self.start(rank)
        return self

    def __exit__(self, *error: object) -> None:
        for process in [*self.processes.values(), self._store]:
            process.kill()
            process.join()
        if self._launchers:
            self._launchers.close()


class OwnStoreFleet(Fleet):
    is_like_torchrun = False
