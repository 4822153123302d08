"""The launch scripts and the Docker files, and faults on real links."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch.distributed as dist
import yaml

import actc_torch as actc
from actc_torch.cli import main
from experiments import namespaces, scale
from tests.harness import ROOT, Agents, wait_until
from tests.test_continue import await_members, finish, run_until_told

BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "OMP_NUM_THREADS": "1"}

needs_namespaces = pytest.mark.skipif(not namespaces.available(), reason="needs root and iproute2")


def test_the_scripts_and_the_dockerfile_pass_their_linters():
    for command in (
        ["shellcheck", ".ci/run", *ROOT.glob("launch/*.sh")],
        ["hadolint", "docker/Dockerfile"],
    ):
        done = subprocess.run(command, cwd=ROOT, env=ENVIRONMENT, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout


def test_the_compose_file_starts_each_agent_once(monkeypatch):
    services = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
    monkeypatch.setattr(os, "environ", os.environ.copy())
    ranks = []
    monkeypatch.setattr(
        "actc_torch.launching.supervisor.run_here",
        lambda *_: ranks.append(os.environ["ACTC_AGENT"]) or 0,
    )
    for name, service in services.items():
        if name.startswith("agent"):
            assert main([*service["entrypoint"][1:], *service["command"]]) == 0
    assert ranks == ["0", "1", "2", "3"] and os.environ["ACTC_AGENTS"] == "4"


def with_stand_ins(folder, command, **environment):
    """The lines that a script's commands would have been, and its exit code."""
    stand_ins = {
        "scontrol": '[ "$1" = show ] && printf "node1\\nnode2\\n" || echo "scontrol $*"',
        "srun": 'shift 2; for k in 0 1; do SLURM_NODEID=$k "$@"; done; exit "${STATUS:-0}"',
        "actc": 'echo "$@"',
    }
    for name, body in stand_ins.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "node[1-2]", "SLURM_JOB_NUM_NODES": "2"}
    job |= {"PATH": f"{folder}:{os.environ['PATH']}"} | environment
    done = subprocess.run(command, cwd=ROOT, env=job, capture_output=True, text=True)
    return done.stdout.splitlines(), done.returncode


def test_the_slurm_script_resumes_requeues_and_takes_an_address_and_gpus(tmp_path):
    def submit(*arguments, **environment):
        return with_stand_ins(tmp_path, ["launch/slurm.sh", *arguments], **environment)

    def folder_in(lines):
        return re.search(r"--out (\S+) --resume", lines[0])[1]

    lines, code = submit("--lr", "1")
    start = "launch --host 1 --join node1:20007 --hosts 2 --agents-per-host 1 train"
    assert lines[1:] == [f"{start} --out {folder_in(lines)} --resume --lr 1"] and code == 0
    assert folder_in(submit("--lr", "1", SLURM_JOB_ID="8")[0]) == folder_in(lines)
    assert folder_in(submit("--lr", "2")[0]) != folder_in(lines)
    assert submit(STATUS="143")[0][-1] == "scontrol requeue 7"
    lines, code = submit("my.py", "a", STATUS="1", FIRST_HOST="10.0.0.1", SLURM_GPUS_ON_NODE="4")
    assert lines[-1].endswith("10.0.0.1:20007 --hosts 2 --agents-per-host 4 my.py a") and code == 1


def test_the_multi_host_script_keeps_its_arguments(tmp_path):
    command = ["launch/multi_host.sh", "first", "4", "2", "--steps", "9"]
    (line,), _ = with_stand_ins(tmp_path, command, AGENTS_PER_HOST="3", MAX_RESTARTS="5")
    options = "--join first:29500 --hosts 4 --host 2 --agents-per-host 3 --max-restarts 5"
    assert line == f"launch {options} train --steps 9"


@needs_namespaces
def test_an_agents_connections_and_load_on_the_store_do_not_follow_their_number():
    few, many = scale.load_of(4, 3), scale.load_of(16, 3)
    assert max(few.error, many.error) < 1e-4
    assert many.connections <= 2 * 7 + 2  # its neighbours, while each is arranged, and the store
    assert many.requests == pytest.approx(few.requests, rel=0.35)
    assert many.bytes == pytest.approx(few.bytes, rel=0.35)


@pytest.mark.skipif(not namespaces.can_delay(), reason="needs root, iproute2 and vde")
def test_agents_far_apart_lose_one_and_take_it_back_with_no_more_threads():
    absence = scale.lose_one_far_away(3, timeout=5)
    assert absence.threads_after <= absence.threads_before


def on_a_host(rank, hosts, folder, options):
    """The last host serves the store; the others train."""
    hosts[rank].enter()
    os.environ["ACTC_STORE"] = (
        f"{'localhost' if hosts[rank] == hosts[-1] else hosts[-1].address}:29600"
    )
    os.environ["ACTC_AGENTS"] = str(len(hosts) - 1)
    if rank < len(hosts) - 1:
        wait_until((folder / "store").exists)
        return run_until_told(rank, folder, 0, options)
    store = dist.TCPStore(hosts[-1].address, 29600, is_master=True, wait_for_workers=False)
    (folder / "store").touch()
    return wait_until(lambda: not store, 200)


@needs_namespaces
@pytest.mark.parametrize("from_all", [True, False], ids=["cut off", "one link"])
def test_survivors_of_a_cut_link_go_on_and_the_agent_returns(tmp_path, from_all):
    with (
        namespaces.network(5) as hosts,
        Agents(on_a_host, 5, hosts, tmp_path, {}, own_store=True) as agents,
    ):
        agents.count = 4
        await_members(tmp_path, [0, 1, 2, 3])
        with hosts[2].cut_from(hosts[:2] + hosts[3:] if from_all else hosts[1:2]):
            await_members(tmp_path, [0, 1, 3])
        await_members(tmp_path, [0, 1, 2, 3])
        finish(agents, tmp_path)


@needs_namespaces
def test_a_first_start_across_a_broken_link_is_an_error_for_all(tmp_path):
    with (
        namespaces.network(4) as hosts,
        hosts[1].cut_from(hosts[2:3]),
        Agents(on_a_host, 4, hosts, tmp_path, {}, own_store=True) as agents,
    ):
        for failure in agents.results(range(3)):
            assert failure.matches(actc.MembershipError, "actc doctor")


@needs_namespaces
def test_without_continue_a_cut_link_ends_every_agent(tmp_path):
    """Agent 3 is on the store's host, and knows that only as localhost."""
    options = {"on_failure": "raise"}
    with (
        namespaces.network(4) as hosts,
        Agents(on_a_host, 5, [*hosts, hosts[3]], tmp_path, options, own_store=True) as agents,
    ):
        await_members(tmp_path, [0, 1, 2, 3])
        with hosts[2].cut_from(hosts[:2] + hosts[3:]):
            assert all(
                failure.matches(RuntimeError, "gent") for failure in agents.results(range(4))
            )
