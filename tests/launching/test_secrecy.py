"""A job that listens beyond loopback has a secret, and a job on one host keeps to loopback."""

import contextlib
import os
import re
import socket
import subprocess
import sys
from datetime import timedelta

import psutil
import pytest

from actc_torch.cli import main, secrecy
from actc_torch.cli.secrecy import Invitation
from actc_torch.cluster.rendezvous import find_rendezvous, tcp_store
from actc_torch.errors import RefusedError
from actc_torch.launching.store import GlooStore
from actc_torch.transport import gate, secret
from actc_torch.transport.control import SecretError
from tests.commands import output_of, read_until
from tests.harness import wait_until
from tests.launching.joining import line_to_paste
from tests.needs import needs_linux, needs_namespaces

#: Agents that meet, use torch's default group too, and end when they are told to.
AGENT = """
import os, pathlib, sys, time, torch, torch.distributed as dist
import actc_torch as actc
communicator = actc.ACTCCommunicator([torch.zeros(3)])
communicator.step()
if dist.is_initialized():
    dist.barrier()
print("met at", os.environ.get("MASTER_PORT"), "with a secret" * bool(os.getenv("ACTC_SECRET")))
while not pathlib.Path(__file__).with_name("end").exists():
    time.sleep(0.05)
communicator.close()
"""


@pytest.fixture
def script(tmp_path):
    (path := tmp_path / "agent.py").write_text(AGENT)
    return path


@pytest.fixture(autouse=True)
def own_environment(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", os.environ.copy() | {"XDG_CACHE_HOME": str(tmp_path)})


def listening(host):
    """The address of each TCP socket that listens there."""
    rows = subprocess.check_output(host.wrap(["ss", "-Hltn"]), text=True).splitlines()
    return [row.split()[3].rpartition(":")[0] for row in rows]


@needs_namespaces
@pytest.mark.parametrize("flags", ["", "--engine zeromq", "--engine gloo --hosts 2"])
def test_a_job_on_one_machine_listens_only_on_loopback(two_hosts, script, flags):
    """Even where a cluster's profile names an interface."""
    named = {"GLOO_SOCKET_IFNAME": "uplink"}
    if "--hosts" in flags:  # in two terminals, of which the second comes first
        second = two_hosts(0, f"actc launch --engine gloo --join 127.0.0.1 {script}", **named)
        read_until(second, "Still trying")
        first = two_hosts(0, f"actc launch {flags} --address 127.0.0.1 {script}", **named)
    else:
        first = second = two_hosts(0, f"actc launch {flags} --agents-per-host 2 {script}", **named)
    said = read_until(first, "met at")
    assert set(listening(two_hosts.hosts[0])) == {"127.0.0.1"}
    assert "with a secret" in said or flags
    script.with_name("end").touch()
    for process in (first, second):
        output_of(process)


@needs_namespaces
def test_the_pasted_line_closes_a_job_under_gloo_and_shows_in_no_list_of_processes(
    two_hosts, script
):
    first = two_hosts(0, f"actc launch --hosts 2 --engine gloo {script}")
    line = line_to_paste(first).removeprefix("env ")
    made = re.match("ACTC_SECRET=([0-9a-f]{32}) actc launch --join 10.77.0.1:29600 ", line)[1]
    assert "has no secret" in output_of(two_hosts(1, line.partition(" ")[2]), 1)
    assert "turned this one away" in output_of(
        two_hosts(1, line.partition(" ")[2].replace("--join", "--insecure --join")), 1
    )
    script.with_name("pasted").write_text(line)
    second = two_hosts(1, f"sh {script.with_name('pasted')}")
    port = int(re.search(r"met at (\d+)", read_until(first, "met at"))[1])
    read_until(second, "met at")
    assert not any(made in str(each.info["cmdline"]) for each in psutil.process_iter(["cmdline"]))

    # torch's client works from the second host, and not from another address on its network.
    host = two_hosts.hosts[1]
    script.with_name("client.py").write_text(
        "import datetime, torch.distributed as d\n"
        f"store = d.TCPStore('10.77.0.1', {port}, timeout=datetime.timedelta(seconds=0.2))\n"
        "print('keys', store.num_keys())"
    )
    client = f"python {script.with_name('client.py')}"
    assert "keys" in output_of(two_hosts(1, client))
    for words in ("address add 10.77.0.9/24", "route add 10.77.0.1 src 10.77.0.9"):
        subprocess.run(host.wrap(["ip", *words.split(), "dev", "uplink"]), check=True)
    output_of(two_hosts(1, client), 1)
    read_until(first, "turned away a process at 10.77.0.9")
    script.with_name("end").touch()
    for process in (first, second):
        output_of(process)


@needs_namespaces
def test_a_store_makes_a_secret_keeps_it_and_serves_only_agents_that_have_it(two_hosts, script):
    def start_store():
        printed = read_until(store := two_hosts(0, "actc store"), "The store listens")
        pattern = r"  ACTC_SECRET=(\w+) actc train --store 10.77.0.1:29600 --agents N --agent K"
        return store, re.search(pattern, printed)[1]

    def agent(rank, **variables):
        variables |= {"ACTC_STORE": "10.77.0.1:29600", "ACTC_AGENTS": "2", "ACTC_AGENT": str(rank)}
        return two_hosts(rank, f"python {script}", **variables)

    store, made = start_store()
    store.kill()
    wait_until(lambda: not listening(two_hosts.hosts[0]))
    assert start_store()[1] == made
    script.with_name("end").touch()
    assert "This agent has no secret" in output_of(agent(1), 1)
    assert "it has a secret" in output_of(agent(1, ACTC_INSECURE="1"), 1)
    assert "it has another secret" in output_of(agent(1, ACTC_SECRET="theirs"), 1)
    for process in [agent(rank, ACTC_SECRET=made) for rank in (0, 1)]:
        assert "met at" in output_of(process)


@pytest.mark.parametrize("libuv", ["1", "0"])
def test_the_gate_opens_only_after_the_secret_has_been_shown(libuv):
    """Without libuv it is the store that Windows has."""
    os.environ["USE_LIBUV"] = libuv
    with contextlib.closing(GlooStore("127.0.0.1", key="ours")) as store:
        address = "127.0.0.1", store.port
        with pytest.raises(SecretError, match="another secret"):
            gate.knock(address, "theirs", 60)
        with socket.create_connection(address, 60) as early:
            early.sendall(b"\x00")
            assert early.recv(1) == b""
        assert gate.knock(address, "ours", 60) == ("127.0.0.1", "127.0.0.1")
        client = tcp_store(address, timeout=timedelta(seconds=60))
        client.set("large", value := os.urandom(2**20))
        assert client.get("large") == value
        os.environ |= {"ACTC_STORE": f"127.0.0.1:{store.port}", "ACTC_SECRET": "theirs"}
        with pytest.raises(RefusedError, match="it has another secret"):
            find_rendezvous(None, 60).find_route(60)


def test_an_agent_without_a_secret_keeps_to_loopback_unless_it_is_told_to_be_open():
    with contextlib.closing(GlooStore("127.0.0.1")) as store:
        os.environ.pop("GLOO_SOCKET_IFNAME", None)
        os.environ["ACTC_STORE"] = f"127.0.0.1:{store.port}"
        assert find_rendezvous(None, 60).find_route(60).listens_on == "127.0.0.1"
        os.environ["ACTC_INSECURE"] = "1"
        assert find_rendezvous(None, 60).find_route(60).listens_on == ""


@pytest.mark.parametrize(
    "words",
    [
        "launch --join first.invalid train",
        "launch --join first.invalid --hosts 2 --host 1 train",
        "launch --join first.invalid --hosts 2 --host 0 train",
        "launch --join 127.0.0.1 --address second.invalid train",
        "doctor --join first.invalid",
        "train --store first.invalid:1 --agents 2 --agent 0",
    ],
)
def test_a_host_that_cannot_make_the_secret_is_refused_before_it_listens(
    words, capsys, monkeypatch
):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("it dials"))
    os.environ |= {"SLURM_JOB_ID": "7", "ACTC_SECRET": ""}
    assert main(words.split()) == 1
    said = capsys.readouterr().err
    assert "has no secret" in said and "ACTC_SECRET" in said and "--insecure" in said


@needs_linux
def test_secret_files_are_private_and_one_that_is_not_is_never_used(tmp_path, monkeypatch):
    made = Invitation(["a"], print).secret
    (path,) = tmp_path.glob("actc/secrets/*")
    assert [each.stat().st_mode & 0o777 for each in (path, path.parent)] == [0o600, 0o700]
    assert Invitation(["a"], print).secret == made != Invitation(["b"], print).secret
    path.chmod(0o644)
    os.environ["ACTC_SECRET_FILE"] = str(path)
    with pytest.raises(ValueError, match="Other users can get at the secret"):
        secret.given()
    assert made != Invitation(["a"], print).secret == secret.given()
    for text, encoding in (("ours\r\n", "utf-16"), ("ours \n", "utf-8-sig")):
        path.write_text(text, encoding)
        assert secret.given() == "ours"
    path.write_text("\n")
    with pytest.raises(ValueError, match="must hold one secret"):
        secret.given()
    monkeypatch.setattr(secret, "_is_private", lambda _: False)  # as on a disk without modes
    assert Invitation(["c"], (said := []).append).secret and "cannot keep a file" in said[0]
    assert len(list(path.parent.iterdir())) == 2


@needs_linux
def test_the_printed_line_keeps_its_words_in_each_shell(monkeypatch):
    words = ["actc", "my notes-{agent}.txt", "C:\\data\\a&b", "it's $HOME", "", "a\\"]

    def printed(made="0a1b"):
        return secrecy.instructions(secrecy.Secrecy(made, True), {"here": words})

    line = re.search("  (ACTC_SECRET=0a1b actc .*)", printed())[1]
    shell = f'actc() {{ printf "%s\\n" "$ACTC_SECRET" "$@"; }}; {line}'
    assert subprocess.check_output(["sh", "-c", shell], text=True).splitlines()[1:] == words[1:]
    assert "$env:ACTC_SECRET='0a1b'; actc" in printed()
    assert 'set "ACTC_SECRET=0a1b" && actc' in printed()
    assert "with the same ACTC_SECRET" in printed("a; b") and "a; b" not in printed("a; b")
    monkeypatch.setattr(sys, "platform", "win32")
    quoted = r""""my notes-{agent}.txt" "C:\data\a&b" 'it''s $HOME' '' 'a\' """.strip()
    assert f"  $env:ACTC_SECRET='0a1b'; actc {quoted}\n" in printed()
    assert "On Linux and macOS, the line begins: ACTC_SECRET=0a1b actc" in printed()
