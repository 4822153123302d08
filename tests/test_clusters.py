"""The launch scripts and the Docker files, and faults on real links."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch.distributed as dist
import yaml

from actc_torch.cli import main
from experiments import namespaces
from tests.cli.test_train import output_of, started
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
        "actc_torch.training.launcher.torchrun",
        lambda *_: ranks.append(os.environ["ACTC_AGENT"]) or 0,
    )
    for name, service in services.items():
        if name.startswith("agent"):
            assert main([*service["entrypoint"][1:], *service["command"]]) == 0
    assert ranks == ["0", "1", "2", "3"] and os.environ["ACTC_AGENTS"] == "4"


def test_the_slurm_script_gives_each_node_its_torchrun(tmp_path):
    stand_ins = {
        "scontrol": "printf 'node1\\nnode2\\n'",
        "srun": 'for k in 0 1; do SLURM_NODEID=$k "$@"; done',
        "torchrun": 'echo "$@"',
    }
    for name, body in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "node[1-2]", "SLURM_JOB_NUM_NODES": "2"}
    job |= {"PATH": f"{tmp_path}:{os.environ['PATH']}", "GLOO_SOCKET_IFNAME": "lo"}
    lines = subprocess.check_output(["launch/slurm.sh", "--lr", "1"], cwd=ROOT, env=job, text=True)
    assert (
        "--nnodes 2 --node-rank 1 --nproc-per-node 1 --master-addr node1" in lines.splitlines()[1]
    )
    assert lines.endswith("-m actc_torch train --out runs/slurm-7 --resume --lr 1\n")


@needs_namespaces
def test_the_multi_host_script_trains_across_namespaces(tmp_path):
    with namespaces.network(2) as hosts, contextlib.ExitStack() as stack:
        processes = []
        for rank, host in enumerate(hosts):
            (disk := tmp_path / str(rank)).mkdir()
            command = host.wrap(
                [ROOT / "launch/multi_host.sh", hosts[0].address, 2, rank, "--steps", 60]
            )
            processes.append(stack.enter_context(started(command, cwd=disk, env=ENVIRONMENT)))
        assert "Test accuracy   9" in "".join(map(output_of, processes))
    assert len(list(tmp_path.glob("*/runs/digits-mlp-1/model.pt"))) == 2
    assert hosts[0].namespace not in subprocess.check_output(["ip", "netns"], text=True)


def on_a_host(rank, hosts, folder, options):
    """The last host serves the store; the others train."""
    hosts[rank].enter()
    os.environ["ACTC_STORE"] = f"{hosts[-1].address}:29600"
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
def test_without_continue_a_cut_link_ends_every_agent(tmp_path):
    options = {"on_failure": "raise"}
    with (
        namespaces.network(5) as hosts,
        Agents(on_a_host, 5, hosts, tmp_path, options, own_store=True) as agents,
    ):
        await_members(tmp_path, [0, 1, 2, 3])
        with hosts[2].cut_from(hosts[:2] + hosts[3:]):
            assert all(
                failure.matches(RuntimeError, "gent") for failure in agents.results(range(4))
            )
