"""Launchers and `actc doctor` on two network namespaces whose names resolve to loopback."""

import contextlib
import re
import shlex
import subprocess
import time

import pytest

from actc_torch.cli import main
from experiments import namespaces
from tests.commands import (
    await_checkpoint,
    descendants,
    fresh,
    output_of,
    read_until,
    started,
    warm,
)
from tests.harness import ROOT, wait_until
from tests.launching.joining import line_to_paste
from tests.needs import needs_namespaces

pytestmark = needs_namespaces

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


@pytest.fixture
def two_hosts(tmp_path):
    """Starts a command on host 0 or 1, each with a disk of its own and no variable set."""
    with namespaces.network(2) as hosts, contextlib.ExitStack() as stack:

        def on(host, command, env=None, **environment):
            plain = {name: value for name, value in (env or warm()).items() if "GLOO" not in name}
            (disk := tmp_path / str(host)).mkdir(exist_ok=True)
            named = ["unshare", "--uts", "sh", "-c", f"hostname localhost && exec {command}"]
            options = {"cwd": disk, "env": plain | environment}
            return stack.enter_context(started(hosts[host].wrap(named), **options))

        on.hosts = hosts
        yield on


def test_two_hosts_train_by_the_readmes_command(two_hosts, tmp_path):
    command = re.search(
        r"^(actc launch --hosts 2 .*?)( +#.*)?$", (ROOT / "README.md").read_text(), re.M
    )
    first = two_hosts(0, f"{command[1]} --steps 60")
    second = two_hosts(1, line_to_paste(first))
    assert "Test accuracy   9" in output_of(first) and "Traceback" not in output_of(second)
    assert len(list(tmp_path.glob("*/runs/digits-mlp-1/model.pt"))) == 2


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
    agents = descendants(first) + descendants(second)
    for process in (first, second):
        process.terminate()
    assert "Stopped and saved" in output_of(first, 143) + output_of(second, 143)
    assert len(agents) >= 2 and not any(agent.is_running() for agent in agents)


def test_the_multi_host_script_trains_across_namespaces(two_hosts, tmp_path):
    """The first host runs the installed `actc launch`, and its agent in a fresh interpreter."""
    script = f"{ROOT}/launch/multi_host.sh {two_hosts.hosts[0].address} 2"
    processes = [
        two_hosts(1, f"{script} 1 --steps 60"),
        two_hosts(0, f"{script} 0 --steps 60", fresh()),
    ]
    assert "Test accuracy   9" in "".join(map(output_of, processes))
    assert len(list(tmp_path.glob("*/runs/digits-mlp-1/model.pt"))) == 2


def test_plain_torchrun_needs_no_variable_even_for_the_scripts_own_group(two_hosts, tmp_path):
    """Importing the package does it, so these interpreters are fresh."""
    (script := tmp_path / "own_group.py").write_text(OWN_GROUP)
    torchrun = f"torchrun --nnodes 2 --master-addr {two_hosts.hosts[0].address} --node-rank"
    for process in [two_hosts(rank, f"{torchrun} {rank} {script}", fresh()) for rank in range(2)]:
        assert "sum 1.0" in output_of(process)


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
