"""Under `actc launch`, each framework outlives a killed host, and resumes with no shared folder."""

import contextlib
import json
import shutil
import socket

import pytest

from tests.commands import SECONDS, descendants, started, warm
from tests.harness import side_by_side, wait_until
from tests.integrations.runs import IMPORTED

FRAMEWORKS, HOSTS, STEPS = ("Trainer", "Lightning", "Accelerate"), 3, 100
#: For each engine, the host that is killed, and whether it returns. gloo needs its first host.
FAULTS = {"zeromq": (0, True), "gloo": (2, False)}


class Hosts(contextlib.ExitStack):
    """Launchers on loopback, each in a folder of its own."""

    def __init__(self, folder, engine, environment, *arguments, script="lasting", count=HOSTS):
        super().__init__()
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.folder, self.engine, self.environment = folder, engine, environment
        self.script, self.running = ["-m", f"tests.integrations.{script}", *arguments], {}
        self.count = count

    def start(self, host):
        first = ["--hosts", self.count, "--port", self.port, "--address", "127.0.0.1"]
        flags = ["--join", f"127.0.0.1:{self.port}", "--host", host] if host else first
        flags = flags[:2] if host >= self.count else flags
        (disk := self.folder / str(host)).mkdir(exist_ok=True)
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

    def step_of(self, host):
        assert self.running[host].poll() is None, self.output
        with contextlib.suppress(OSError, ValueError):
            return int((self.folder / str(host) / "step").read_text())
        return 0

    def kill(self, host):
        process = self.running.pop(host)
        for each in [*descendants(process), process]:
            each.kill()

    @property
    def output(self):
        return "\n".join(path.read_text() for path in sorted(self.folder.glob("*/output")))

    def results(self):
        (self.folder / "hurry").touch()
        assert not any(each.wait(SECONDS) for each in self.running.values()), self.output
        return [
            json.loads((self.folder / str(k) / "result").read_text()) for k in sorted(self.running)
        ]


def lose_and_resume(folder, framework, engine, environment):
    victim, returns = FAULTS[engine]
    with Hosts(folder, engine, environment, framework, STEPS) as hosts:
        hosts.start_all()
        wait_until(lambda: hosts.step_of(victim) >= 3, SECONDS)
        hosts.kill(victim)
        wait_until(lambda: hosts.step_of(1) >= 12, SECONDS)  # past an evaluation and a checkpoint
        if returns:
            hosts.start(victim)
            wait_until(lambda: hosts.step_of(victim) >= 12, SECONDS)
        survived = hosts.results()
    if not returns:  # the first host's disk is lost too, so only the second has the checkpoint
        shutil.rmtree(folder / "0" / "run")
    with Hosts(folder, engine, environment, framework, STEPS + 10, "resume") as hosts:
        hosts.start_all()
        return survived, hosts.results(), hosts.output


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    environment = warm(*IMPORTED) | {"ACCELERATE_USE_CPU": "true"}
    cases = {(f, e): (lose_and_resume, f, e, environment) for f in FRAMEWORKS for e in FAULTS}
    return side_by_side(cases, tmp_path_factory.mktemp("hosts"))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_job_outlives_a_killed_host(results, framework, engine):
    survived, _, _ = results[framework, engine].value
    members = [0, 1, 2] if FAULTS[engine][1] else [0, 1]
    assert all(each["members"] == members and each["steps"][-1] == STEPS for each in survived)
    assert survived[1]["steps"] == list(range(1, STEPS + 1))
    assert len({(each["sum"], each["rate"]) for each in survived}) == 1


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_it_resumes_on_hosts_that_share_no_folder(results, framework, engine):
    _, resumed, output = results[framework, engine].value
    assert [each["steps"] for each in resumed] == [list(range(STEPS + 1, STEPS + 11))] * HOSTS
    assert len({each["sum"] for each in resumed}) == 1
    assert ("lack the checkpoint" in output) == (engine == "gloo")
