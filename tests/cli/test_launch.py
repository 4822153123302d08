"""`actc launch` and `actc doctor`, on hosts whose name resolves to loopback."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
import threading
import time

import pytest

from actc_torch.cli import main
from actc_torch.launching import server
from actc_torch.launching.client import LaunchClient
from actc_torch.launching.messages import Report
from actc_torch.launching.server import LaunchServer
from experiments import namespaces
from tests.cli.test_train import await_checkpoint, descendants, output_of, started
from tests.harness import ROOT, wait_until
from tests.test_clusters import ENVIRONMENT, needs_namespaces

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

SLOW_TO_SAVE = """
import signal, sys, time
def save(*_):
    time.sleep(32)
    print("saved")
    sys.exit(0)
signal.signal(signal.SIGTERM, save)
print("training")
time.sleep(300)
"""

OWN_GROUP = """
import torch, torch.distributed as dist
import actc_torch as actc
dist.init_process_group("gloo")
w = torch.full((3,), float(dist.get_rank()))
actc.ACTCCommunicator([w], init="local")
dist.all_reduce(w)
print("sum", w[0].item())
dist.destroy_process_group()
"""


@pytest.fixture(scope="module", autouse=True)
def slow_to_save(tmp_path_factory):
    """It saves while the other tests run."""
    (script := tmp_path_factory.mktemp("slow") / "slow.py").write_text(SLOW_TO_SAVE)
    with started(["actc", "launch", script], env=ENVIRONMENT) as process:
        read_until(process, "training")
        process.terminate()
        yield process


def read_until(process, words):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if words in line:
            return "".join(lines)
    raise AssertionError("".join(lines))


@pytest.fixture
def two_hosts(tmp_path):
    """Starts a command on host 0 or 1, each with a disk of its own and no variable set."""
    plain = {name: value for name, value in ENVIRONMENT.items() if "GLOO" not in name}
    with namespaces.network(2) as hosts, contextlib.ExitStack() as stack:

        def on(host, command, **environment):
            (disk := tmp_path / str(host)).mkdir(exist_ok=True)
            named = ["unshare", "--uts", "sh", "-c", f"hostname localhost && exec {command}"]
            options = {"cwd": disk, "env": plain | environment}
            return stack.enter_context(started(hosts[host].wrap(named), **options))

        on.hosts = hosts
        yield on


def line_to_paste(first):
    return re.search(r"  (actc .*)", read_until(first, "Waiting for 1 more host"))[1]


@needs_namespaces
def test_two_hosts_train_by_the_readmes_command(two_hosts, tmp_path):
    command = re.search(
        r"^(actc launch --hosts 2 .*?)( +#.*)?$", (ROOT / "README.md").read_text(), re.M
    )
    first = two_hosts(0, f"{command[1]} --steps 60")
    second = two_hosts(1, line_to_paste(first))
    assert "Test accuracy   9" in output_of(first) and "Traceback" not in output_of(second)
    assert len(list(tmp_path.glob("*/runs/digits-mlp-1/model.pt"))) == 2


@needs_namespaces
def test_with_continue_a_host_comes_back_by_the_same_line_but_only_with_the_secret(
    two_hosts, tmp_path
):
    job = "train --auto --on-failure continue --timeout 5 --steps 1000000 --checkpoint-every 20"
    first = two_hosts(0, f"actc launch --hosts 2 {job}", ACTC_SECRET="ours")
    line = line_to_paste(first)
    second = two_hosts(1, line, ACTC_SECRET="ours")
    await_checkpoint(tmp_path / "1")
    second.terminate()
    output_of(second, 143)
    read_until(first, "lost [1]")
    assert "turned this one away" in output_of(two_hosts(1, line, ACTC_SECRET="theirs"), 1)
    second = two_hosts(1, line, ACTC_SECRET="ours")
    assert "Turned away a process at 10.77.0.2" in read_until(first, "gained [1]")
    read_until(second, "rejoined")
    wait_until(lambda: len(list(tmp_path.glob("1/runs/*/tensorboard/agent-1/*"))) == 2)
    time.sleep(1)
    agents = descendants(first.pid) + descendants(second.pid)
    for process in (first, second):
        process.terminate()
    assert "Stopped and saved" in output_of(first, 143) + output_of(second, 143)
    assert not any(os.path.exists(f"/proc/{pid}") for pid in agents)  # noqa: PTH110


@needs_namespaces
def test_the_multi_host_script_trains_across_namespaces(two_hosts, tmp_path):
    script = f"{ROOT}/launch/multi_host.sh {two_hosts.hosts[0].address} 2"
    processes = [two_hosts(rank, f"{script} {rank} --steps 60") for rank in (1, 0)]
    assert "Test accuracy   9" in "".join(map(output_of, processes))
    assert len(list(tmp_path.glob("*/runs/digits-mlp-1/model.pt"))) == 2


@needs_namespaces
def test_plain_torchrun_needs_no_variable_even_for_the_scripts_own_group(two_hosts, tmp_path):
    (script := tmp_path / "own_group.py").write_text(OWN_GROUP)
    torchrun = f"torchrun --nnodes 2 --master-addr {two_hosts.hosts[0].address} --node-rank"
    for process in [two_hosts(rank, f"{torchrun} {rank} {script}") for rank in range(2)]:
        assert "sum 1.0" in output_of(process)


@needs_namespaces
def test_the_doctor_measures_each_direction_and_notices_a_firewall(two_hosts):
    second_host = two_hosts.hosts[1]
    shape = "tc qdisc add dev uplink root tbf rate 20mbit burst 4000 latency 500ms"
    subprocess.run(second_host.wrap(shape.split()), check=True)
    first = two_hosts(0, "actc doctor --hosts 2")
    line = line_to_paste(first)
    theirs, ours = output_of(two_hosts(1, line)), output_of(first)
    rate = re.search(r"^1 .* ms  ([\d.]+) Mbit/s", ours, re.M)[1]
    assert 12 < float(rate) < 21 and f"--link {rate}Mbit" in theirs
    assert main(shlex.split(re.search(r"actc (plan .*)", theirs)[1])) == 0

    # As if a firewall let through only the port at which the first host is joined.
    rules = ["route add prohibit default table 9", "rule add ipproto tcp dport 32768-60999 table 9"]
    first = two_hosts(0, "actc doctor --hosts 2")
    line = line_to_paste(first)
    for rule in rules:
        subprocess.run(second_host.wrap(["ip", *rule.split()]), check=True)
    assert "on all ports" in output_of(two_hosts(1, line), 1)


def test_a_failure_restarts_every_host_with_one_count_and_then_ends_them_all(tmp_path):
    (script := tmp_path / "job.py").write_text(
        "import os, sys, time\n"
        "print('attempt', *map(os.getenv, ['TORCHELASTIC_RESTART_COUNT', 'RANK', 'WORLD_SIZE']))\n"
        "time.sleep(1.5 if os.getenv('RANK') == '2' else 200)\n"
        "sys.exit(3)\n"
    )
    options = ["--hosts", 2, "--port", 0, "--address", "127.0.0.1", "--max-restarts", 1]
    with started(["actc", "launch", *options, script], env=ENVIRONMENT) as first:
        words = shlex.split(line_to_paste(first))
        with started([*words[:2], "--agents-per-host", 2, *words[2:]], env=ENVIRONMENT) as second:
            ours, theirs = output_of(first, 1), output_of(second, 1)
    for output in (ours, theirs):
        assert "The run has ended: agent 2 exited with code 3" in output
    expected = [f"attempt {count} {rank} 3" for count in (0, 1) for rank in range(3)]
    assert sorted(re.findall(r"attempt \d \d \d", ours + theirs)) == expected


def test_the_lobby_seats_hosts_by_name_or_number_and_says_whom_it_lacks(monkeypatch):
    monkeypatch.setattr("actc_torch.launching.client._FULL_SECONDS", 0)
    monkeypatch.setattr(server.Listener, "__init__", on_loopback(server.Listener.__init__))
    said, own = [], Report(1, name="first")
    with contextlib.closing(LaunchServer(4, 0, 0, 60, said.append)) as desk:

        def visit(report):
            plan = LaunchClient(("127.0.0.1", desk.port), 5, said.append).exchange(report)
            desk.exchange(own)
            return plan

        desk.exchange(own)
        reports = [Report(2, 1, "z"), Report(1, name="b"), Report(3, name="a")]
        visit(reports[0])
        assert said[-1].startswith("Waiting for hosts [2, 3]. Here so far: first (this one), z (")
        assert "must be below 4" in visit(Report(1, 4)).verdict
        assert "cannot connect different systems" in visit(Report(1, system="macOS")).verdict
        assert "running `actc launch`" in visit(Report(1, command="doctor")).verdict
        plans = [visit(report) for report in reports * 2][3:]
        assert [(plan.first_rank, plan.agents) for plan in plans] == [(1, 7), (6, 7), (3, 7)]
        assert "no place" in visit(Report(1)).verdict
    assert not any(thread.name == "actc-door" for thread in threading.enumerate())


def on_loopback(initialise):
    return lambda door, host, *rest: initialise(door, "127.0.0.1", *rest)


def test_a_host_that_never_comes_or_cannot_be_reached_ends_in_advice(capsys):
    assert main(["launch", "--hosts", "2", "--port", "0", "--wait", "0.2", "train"]) == 1
    assert "1 of 2 hosts did not come" in capsys.readouterr().err
    with contextlib.closing(server.socket.socket()) as unused:
        unused.bind(("127.0.0.1", 0))
        join = f"127.0.0.1:{unused.getsockname()[1]}"
        assert main(["launch", "--join", join, "--wait", "0.2", "train"]) == 1
    assert "Nothing listens there" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("launch --hosts 2", "Say what to start"),
        ("launch nothing.py", "no script"),
        ("launch --hosts 2 --join here train", "not both"),
        ("launch --host 1 train", "needs --join"),
        ("launch --join here:port train", "HOST:PORT"),
        ("launch --hosts 2 train --steps 1 --epochs 1", "not both"),
        ("launch train --store a:1 --agent 0", "Drop --store"),
    ],
)
def test_bad_arguments_are_refused_before_anyone_is_waited_for(words, message, capsys):
    assert main(words.split()) == 1
    assert message in capsys.readouterr().err


def test_the_launcher_needs_no_signal_that_windows_lacks(monkeypatch):
    for name in ("SIGHUP", "SIGKILL"):
        monkeypatch.delattr(signal, name)
    monkeypatch.delattr(os, "sched_getaffinity")
    assert main(["launch", "--agents-per-host", "2", "-m", "platform"]) == 0


def test_an_agent_gets_longer_to_save_than_torchruns_30_seconds(slow_to_save):
    assert "saved" in output_of(slow_to_save, 143)
