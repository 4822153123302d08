"""`actc launch` starts, restarts and stops agents, on one host and on two."""

import os
import re
import shlex
import signal

import pytest

from actc_torch.cli import main
from actc_torch.transport.gloo.environment import use_interface_of
from tests.commands import (
    await_checkpoint,
    descendants,
    fresh,
    output_of,
    read_until,
    run,
    started,
    warm,
)
from tests.harness import ROOT, ZEROMQ, wait_until
from tests.integrations.runs import IMPORTED
from tests.launching.joining import line_to_paste
from tests.needs import needs_linux, needs_namespaces
from tests.training.files import saved
from tests.training.finetuning.models import save_tiny_model
from tests.training.tables import SAVED_CHATS, SAVED_TEXTS

pytestmark = needs_linux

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
THE_LAST_FAILS = """
import os, pathlib, sys, time
count, rank, size = map(os.getenv, ["TORCHELASTIC_RESTART_COUNT", "RANK", "WORLD_SIZE"])
print("attempt", count, rank, size)
folder = pathlib.Path(__file__).parent
(folder / f"began-{count}-{rank}").touch()
while rank != "2" or len(list(folder.glob(f"began-{count}-*"))) < 3:
    time.sleep(0.05)
sys.exit(3)
"""


@pytest.fixture(scope="module", autouse=True)
def slow_to_save(tmp_path_factory):
    """It saves while the other tests run."""
    (script := tmp_path_factory.mktemp("slow") / "slow.py").write_text(SLOW_TO_SAVE)
    with started(["actc", "launch", script]) as process:
        read_until(process, "training")
        process.terminate()
        yield process


@needs_namespaces
def test_two_hosts_train_by_the_readmes_command(two_hosts, tmp_path):
    command = re.search(
        r"^(actc launch --hosts 2 .*?)( +#.*)?$", (ROOT / "README.md").read_text(), re.M
    )
    for host, data in enumerate([SAVED_TEXTS["plain.jsonl"], SAVED_CHATS["messages.jsonl"]]):
        save_tiny_model(tmp_path / f"{host}/distilbert/distilgpt2")  # in place of the hub's
        saved(tmp_path, data, f"{host}/notes.jsonl")
    first = two_hosts(0, f"{command[1]} --steps 20 --eval-every 10 --lr 0.01", warm(*IMPORTED))
    second = two_hosts(1, line_to_paste(first), warm(*IMPORTED))
    for output in (output_of(first), output_of(second)):
        assert "trains on all of its own" in output
        assert float(re.search(r"Validation loss (\S+)", output)[1]) < 5.8  # it starts at 6
    ours, theirs = tmp_path.glob("*/runs/text-distilgpt2-1/model.safetensors")
    assert ours.read_bytes() == theirs.read_bytes()


@needs_namespaces
def test_with_continue_a_host_comes_back_by_the_same_line_but_only_with_the_secret(
    two_hosts, tmp_path
):
    job = "-m experiments.networks.paced_trainer 1200 --auto --on-failure continue --timeout 20"
    job += " --steps 1000000 --checkpoint-every 10"
    first = two_hosts(0, f"actc launch --hosts 2 {job}", ACTC_SECRET="ours")
    line = line_to_paste(first)
    second = two_hosts(1, line, ACTC_SECRET="ours")
    await_checkpoint(tmp_path / "1")
    second.terminate()
    output_of(second, 143)
    read_until(first, "lost [1]")
    assert "turned this one away" in output_of(two_hosts(1, line, ACTC_SECRET="theirs"), 1)
    differing = output_of(two_hosts(1, f"{line} --compressor qsgd:3", ACTC_SECRET="ours"), 1)
    assert differing.count("The agents differ") == 1 and "Restart 1" not in differing
    second = two_hosts(1, line, ACTC_SECRET="ours")
    assert "has another secret" in read_until(first, "gained [1]")
    read_until(second, "rejoined")
    wait_until(lambda: len(list(tmp_path.glob("1/runs/*/tensorboard/agent-1/*"))) == 2)
    newest = max(tmp_path.glob("1/runs/*/checkpoints/*"))
    wait_until(lambda: max(tmp_path.glob("1/runs/*/checkpoints/*")) > newest)  # it trains again
    agents = descendants(first) + descendants(second)
    for process in (first, second):
        process.terminate()
    assert "Stopped and saved" in output_of(first, 143) + output_of(second, 143)
    assert len(agents) >= 2 and not any(agent.is_running() for agent in agents)


@needs_namespaces
def test_the_multi_host_script_trains_across_namespaces(two_hosts, tmp_path):
    """The first host runs the installed `actc launch`, and its agent in a fresh interpreter."""
    script = f"{ROOT}/launch/multi_host.sh {two_hosts.hosts[0].address} 2"
    assert "has no secret" in output_of(two_hosts(1, f"{script} 1 --steps 60"), 1)
    first = two_hosts(0, f"{script} 0 --steps 60", fresh())
    made = re.search(r"ACTC_SECRET=(\w+)", line_to_paste(first))[1]
    processes = [first, two_hosts(1, f"{script} 1 --steps 60", ACTC_SECRET=made)]
    assert "Test accuracy   9" in "".join(map(output_of, processes))
    assert len(list(tmp_path.glob("*/runs/digits-mlp-1/model.pt"))) == 2


def test_a_failure_restarts_every_host_with_one_count_and_then_ends_them_all(tmp_path, engine):
    (script := tmp_path / "job.py").write_text(THE_LAST_FAILS)
    options = ["--hosts", 2, "--port", 0, "--address", "127.0.0.1", "--max-restarts", 1]
    options += ["--engine", engine]
    with started(["actc", "launch", *options, script]) as first:
        words = shlex.split(line_to_paste(first))
        with started([*words[:2], "--agents-per-host", 2, *words[2:]]) as second:
            ours, theirs = output_of(first, 1), output_of(second, 1)
    for output in (ours, theirs):
        assert "The run has ended: agent 2 exited with code 3" in output
    expected = [f"attempt {count} {rank} 3" for count in (0, 1) for rank in range(3)]
    assert sorted(re.findall(r"attempt \d \d \d", ours + theirs)) == expected


def test_the_launcher_needs_no_signal_that_windows_lacks(monkeypatch):
    for name in ("SIGHUP", "SIGKILL"):
        monkeypatch.delattr(signal, name)
    monkeypatch.delattr(os, "sched_getaffinity")
    assert main(["launch", "--agents-per-host", "2", "-m", "platform"]) == 0


def test_an_agent_gets_longer_to_save_than_torchruns_30_seconds(slow_to_save):
    assert "saved" in output_of(slow_to_save, 143)


def test_the_demo_trains_on_the_engine_that_windows_uses(tmp_path):
    done = run(
        "actc", "train", "--agents", 2, "--auto", "--steps", 40, cwd=tmp_path, env=warm() | ZEROMQ
    )
    assert done.stdout.count("Test accuracy") == 1


def test_nccl_gets_the_interface_that_gloo_gets():
    for given in ({}, {"GLOO_SOCKET_IFNAME": "wg0"}, {"NCCL_SOCKET_IFNAME": "ib"}):
        use_interface_of("127.0.0.1", environment := dict(given))
        expected = given.get("NCCL_SOCKET_IFNAME", "=" + given.get("GLOO_SOCKET_IFNAME", "lo"))
        assert environment["NCCL_SOCKET_IFNAME"] == expected
