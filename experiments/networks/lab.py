"""Machines in network namespaces, on which commands run as their users would type them."""

import contextlib
import copy
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

from actc_torch.launching.messages import DEFAULT_PORT

from .. import namespaces
from ..processes import ROOT


class Machine:
    """A host with a disk of its own. `output` has all that its latest command has printed."""

    def __init__(self, host, disk, environment, seconds):
        self.host, self.disk, self.line = host, disk, ""
        self._terminal = "output"
        self.router = None  # its home router, if it has one
        self._seconds, self._process, self._runs = seconds, None, 0
        plain = {name: value for name, value in environment.items() if "GLOO" not in name}
        self._environment = plain | {"XDG_CACHE_HOME": str(disk / "cache")}
        disk.mkdir()

    def start(self, line=None, **variables):
        """By default it is the same line as before."""
        self.line, self._runs = line or self.line, self._runs + 1
        self._log, self._read = self.disk / f"{self._terminal}-{self._runs}.txt", 0
        named = f"hostname {self.disk.name} && exec env {self.line}"
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                self.host.wrap(["unshare", "--uts", "sh", "-c", named]),
                cwd=self.disk, env=self._environment | variables,
                stdout=log, stderr=log, start_new_session=True,
            )  # fmt: skip
        return self

    @property
    def output(self):
        return self._log.read_text()

    def wait_until(self, condition):
        deadline = time.monotonic() + self._seconds
        while True:
            has_ended = self._process.poll() is not None
            if value := condition():
                return value
            if has_ended or time.monotonic() > deadline:
                raise RuntimeError(f"{self.disk} has ended or hangs:\n{self.output[-4000:]}")
            time.sleep(0.1)

    def wait_for(self, pattern):
        """The match, in what it has printed since the last one."""
        found = self.wait_until(lambda: re.compile(pattern).search(self.output, self._read))
        self._read = found.end()
        return found

    def line_to_paste(self):
        return self.wait_for(r"  ((ACTC_\w+=\w+ )*actc .*)\n")[1]

    def run(self, line, code=0):
        """As in a second terminal. It returns what the command has printed."""
        named = f"hostname {self.disk.name} && exec env {line}"
        done = subprocess.run(
            self.host.wrap(["unshare", "--uts", "sh", "-c", named]),
            cwd=self.disk, env=self._environment, timeout=self._seconds,
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
        )  # fmt: skip
        if done.returncode != code:
            raise RuntimeError(f"`{line}` ended with {done.returncode}:\n{done.stdout}")
        return done.stdout

    def beside(self):
        """A second terminal, for a command that lasts."""
        other = copy.copy(self)
        other._process, other._terminal, other._runs = None, f"beside-{self._runs}", 0
        return other

    def status(self):
        return self.parse_status(self.run("actc status --json"))

    @staticmethod
    def parse_status(line):
        """With its members by name."""
        found = json.loads(line)
        return found | {"members": {each["name"]: each for each in found["members"]}}

    @property
    def pid(self):
        return self._process.pid

    def interrupt(self):
        """Ctrl-C."""
        self._process.send_signal(signal.SIGINT)

    def saved_step(self):
        saved = self.disk.glob("runs/*/checkpoints/step-*")
        return max((int(path.name[5:]) for path in saved), default=0)

    def wait_for_training(self, beyond=0):
        """Until it has saved a checkpoint that is newer than any it has now, and than that step."""
        before = max(self.saved_step(), beyond)
        self.wait_until(lambda: self.saved_step() > before)

    def hurry(self, until=""):
        """Let the paced trainers of all machines run at full speed, perhaps only up to a step."""
        (self.disk.parent / "hurry.new").write_text(str(until))
        (self.disk.parent / "hurry.new").replace(self.disk.parent / "hurry")

    def end(self, code=0):
        """Wait for it to end with that code, and return its output."""
        self.wait_until(lambda: self._process.poll() is not None)
        if self._process.returncode != code:
            raise RuntimeError(f"{self.disk} ended with {self._process.returncode}:\n{self.output}")
        return self.output

    def launcher(self):
        """The process that listens."""
        listing = subprocess.check_output(self.host.wrap(["ss", "-Hltnp"]), text=True)
        return psutil.Process(int(re.search(rf":{DEFAULT_PORT} .*pid=(\d+)", listing)[1]))

    def kill(self):
        self.host.signal_all(signal.SIGKILL)
        if self._process:
            self._process.wait()

    @contextlib.contextmanager
    def asleep(self):
        """Its processes stand still, and its network is off."""
        self.host.signal_all(signal.SIGSTOP)
        drop = "type filter hook {0} priority -1; policy drop;"
        chains = " ".join(f"chain {way} {{ {drop.format(way)} }};" for way in ("input", "output"))
        subprocess.run(self.host.wrap(["nft", f"add table inet off {{ {chains} }}"]), check=True)
        yield
        subprocess.run(self.host.wrap(["nft", "delete table inet off"]), check=True)
        self.host.signal_all(signal.SIGCONT)


def installed():
    """An environment whose commands are those of this Python."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}


@contextlib.contextmanager
def machines(folder, count, *, at_home=(), environment=None, seconds=900, **link):
    """Those `at_home` are behind home routers. `link` is as for `namespaces.network`."""
    with namespaces.network(count, **link) as hosts, contextlib.ExitStack() as stack:
        made = []
        for number, host in enumerate(hosts):
            own = stack.enter_context(namespaces.behind(host)) if number in at_home else host
            made.append(Machine(own, folder / f"host{number}", environment or installed(), seconds))
            made[-1].router = host if number in at_home else None
            stack.callback(made[-1].kill)
        yield made


def launch(first, others, job, *flags):
    """Start a job on these machines, and return the line that the others have pasted."""
    first.start(shlex.join(["actc", "launch", "--hosts", str(1 + len(others)), *flags]) + f" {job}")
    line = first.line_to_paste()
    for machine in others:
        machine.start(line)
    return line
