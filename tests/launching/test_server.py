"""The launch server gives each host its ranks, and says which hosts are missing."""

import contextlib
import socket
import threading

from actc_torch.cli import main
from actc_torch.launching import server
from actc_torch.launching.client import LaunchClient
from actc_torch.launching.messages import Report
from actc_torch.launching.server import LaunchServer
from tests.harness import wait_until


def test_hosts_are_ranked_by_number_or_name_and_the_missing_ones_are_listed(monkeypatch):
    monkeypatch.setattr("actc_torch.launching.client._FULL_SECONDS", 0)
    monkeypatch.setattr(server.Listener, "__init__", on_loopback(server.Listener.__init__))
    threads = set(threading.enumerate())
    said, own = [], Report(1, name="first")
    with contextlib.closing(LaunchServer(4, 0, 0, 60, said.append)) as first:

        def join(report):
            plan = LaunchClient(("127.0.0.1", first.port), 5, said.append).exchange(report)
            first.exchange(own)
            return plan

        first.exchange(own)
        reports = [Report(2, 1, "z"), Report(1, name="b"), Report(3, name="a")]
        join(reports[0])
        assert said[-1].startswith("Waiting for hosts [2, 3]. Here so far: first (this one), z (")
        assert "must be below 4" in join(Report(1, 4)).error
        assert "cannot connect different systems" in join(Report(1, system="macOS")).error
        assert "running `actc launch`" in join(Report(1, command="doctor")).error
        plans = [join(report) for report in reports * 2][3:]
        assert [(plan.first_rank, plan.agents) for plan in plans] == [(1, 7), (6, 7), (3, 7)]
        assert "no place" in join(Report(1)).error
    wait_until(lambda: set(threading.enumerate()) <= threads)


def on_loopback(initialise):
    return lambda listener, host, *rest: initialise(listener, "127.0.0.1", *rest)


def test_a_host_that_never_comes_or_cannot_be_reached_ends_in_advice(capsys):
    first = ["--hosts", "2", "--port", "0", "--address", "127.0.0.1"]
    assert main(["launch", *first, "--wait", "0.2", "train"]) == 1
    assert "1 of 2 hosts did not come" in capsys.readouterr().err
    with contextlib.closing(socket.socket()) as unused:
        unused.bind(("127.0.0.1", 0))
        join = f"127.0.0.1:{unused.getsockname()[1]}"
        assert main(["launch", "--join", join, "--wait", "0.2", "train"]) == 1
    assert "Nothing listens there" in capsys.readouterr().err
