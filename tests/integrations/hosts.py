"""Hosts under `actc launch` whose job takes only the steps that the test allows."""

import contextlib
import json
import socket
import time
from pathlib import Path

from tests.commands import SECONDS, descendants, started, warm
from tests.harness import wait_until
from tests.integrations.runs import IMPORTED

OPTIONS = {"on_failure": "continue", "timeout": 30, "cycle": 4, "parts": 2, "delay": 1}


def _show(path, number):
    (draft := path.with_suffix(".new")).write_text(str(number))
    draft.replace(path)


def show_and_wait(step):
    """An agent calls it in its host's folder: with 0 at its start, and then after each step."""
    _show(Path("step"), step)
    wait_until(lambda: not step or step < int(Path("../limit").read_text()), SECONDS)


def environment():
    return warm(*IMPORTED) | {"ACCELERATE_USE_CPU": "true"}


class Hosts(contextlib.ExitStack):
    """Launchers on loopback, each in a folder of its own."""

    def __init__(self, folder, engine, environment, count, script, *arguments):
        super().__init__()
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.folder, self.engine, self.environment, self.count = folder, engine, environment, count
        self.script, self.running = ["-m", f"tests.integrations.{script}", *arguments], {}
        self._allow(0)

    def _allow(self, step):
        _show(self.folder / "limit", step)
        self.limit = step

    def start(self, host):
        first = ["--hosts", self.count, "--port", self.port, "--address", "127.0.0.1"]
        flags = ["--join", f"127.0.0.1:{self.port}", "--host", host] if host else first
        flags = flags[:2] if host >= self.count else flags
        (disk := self.folder / str(host)).mkdir(exist_ok=True)
        (disk / "step").unlink(missing_ok=True)
        log = self.enter_context((disk / "output").open("a"))
        command = ["actc", "launch", "--engine", self.engine, *flags, *self.script]
        self.running[host] = self.enter_context(
            started(command, self.environment, cwd=disk, stdout=log)
        )

    def start_all(self):
        output = self.folder / "0" / "output"
        self.start(0)
        wait_until(lambda: f":{self.port}" in output.read_text(), SECONDS)  # it has its port
        for host in range(1, self.count):
            self.start(host)

    def _step_of(self, host):
        assert self.running[host].poll() is None, self.output
        path = self.folder / str(host) / "step"
        return int(path.read_text()) if path.exists() else -1

    def run_to(self, step):
        self._allow(step)
        wait_until(lambda: min(map(self._step_of, self.running)) >= step, SECONDS)

    def run_until(self, condition, by_step):
        """The job goes on ever more slowly, so a busy machine costs few steps."""
        pause = 0.1
        while not condition():
            assert self.limit < by_step, self.output
            self._allow(self.limit + 1)
            time.sleep(pause := min(1.25 * pause, 8))

    def join(self, host, by_step):
        self.start(host)
        wait_until(lambda: self._step_of(host) >= 0, SECONDS)
        self.run_until(lambda: self._step_of(host), by_step)

    def kill(self, host):
        process = self.running.pop(host)
        for each in [*descendants(process), process]:
            each.kill()

    @property
    def output(self):
        return "\n".join(path.read_text() for path in sorted(self.folder.glob("*/output")))

    def results(self):
        self._allow(10**6)
        assert not any(each.wait(SECONDS) for each in self.running.values()), self.output
        return [
            json.loads((self.folder / str(k) / "result").read_text()) for k in sorted(self.running)
        ]
