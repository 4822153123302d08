"""A process raises its limit of open files, and says so where libzmq would abort."""

import contextlib
import os
import time

import psutil
import pytest

from actc_torch.cli import main
from actc_torch.transport import descriptors
from actc_torch.transport.zeromq.port import Port
from actc_torch.transport.zeromq.router import Router
from tests.harness import launch, wait_until

resource = pytest.importorskip("resource")


def test_the_limit_of_macos_is_raised_as_far_as_it_allows(monkeypatch):
    limits = [256, resource.RLIM_INFINITY]

    def set_limits(_, wanted):
        if wanted[0] > 24576:
            raise ValueError("current limit exceeds maximum limit")
        limits[:] = wanted

    monkeypatch.setattr(resource, "getrlimit", lambda _: tuple(limits))
    monkeypatch.setattr(resource, "setrlimit", set_limits)
    assert descriptors.limit() == 10240 and limits == [10240, resource.RLIM_INFINITY]


def attach_many(rank):
    """Each port takes some 20 here, with the router's ends of it."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 1024))
    with contextlib.ExitStack() as stack:
        stack.callback((router := Router("key")).close)
        router.start()
        with pytest.raises(OSError, match=r"may have only 1024.*ulimit -n"):
            for _ in range(1024):
                stack.callback(Port(router.location).close)
        return psutil.Process().num_fds()


def test_a_router_outgrows_256_and_at_the_hard_limit_there_is_an_error_and_no_abort():
    assert 950 < launch(attach_many, 1)[0] < 1024


def dial_without_descriptors(rank):
    resource.setrlimit(resource.RLIMIT_NOFILE, (512, 512))
    with contextlib.closing(Router("")) as first, contextlib.closing(Router("")) as second:
        second.warn = (warnings := []).append
        second.join(("127.0.0.1", first.listen(0, "127.0.0.1")))
        files = [os.dup(0) for _ in range(512 - psutil.Process().num_fds() - 6)]
        first.start()
        second.start()
        wait_until(lambda: warnings)
        for file in files:
            os.close(file)
        wait_until(lambda: first.view.peers)
    return warnings[0]


def test_a_router_that_lacks_descriptors_dials_later():
    assert "waits for connections to close" in launch(dial_without_descriptors, 1)[0]


def attach_and_ping(location, go):
    wait_until(go.exists)
    with contextlib.closing(Port(location.read_text())) as port:
        began = port.check(port.address).answered
        wait_until(lambda: port.check(port.address).answered > began)


def route_while_there_is_none(rank, folder):
    if rank:
        attach_and_ping(folder / "location", folder / "go")
        return (folder / "done").touch()
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    with contextlib.closing(Router("key")) as router:
        router.start()
        (folder / "location").write_text(router.location)
        files = []
        with contextlib.suppress(OSError):
            while True:
                files.append(os.dup(0))
        (folder / "go").mkdir()
        time.sleep(0.3)  # in which the other process tries to attach
        for file in files[:4]:  # just enough for its connections
            os.close(file)
        wait_until(lambda: (folder / "done").exists() or not router.is_running)
        for file in files[4:]:
            os.close(file)
        return router.is_running


def test_a_router_at_its_limit_lets_an_agent_wait_and_goes_on_forwarding(tmp_path):
    assert launch(route_while_there_is_none, 2, tmp_path)[0]


def test_a_job_that_would_outgrow_the_hard_limit_is_refused_at_once(monkeypatch, capsys):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2048, 2048))
    assert main(["launch", "--hosts", "300", "--port", "0", "--address", "127.0.0.1", "train"]) == 1
    assert "needs about 2504 open files, and may have only 2048" in capsys.readouterr().err
