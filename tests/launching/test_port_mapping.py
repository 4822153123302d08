"""What a home router may answer. A stand-in plays it, so nothing is sent."""

import contextlib

import pytest

from actc_torch.launching import port_mapping
from actc_torch.launching.port_mapping import PortMapping
from tests.harness import wait_until


class Router:
    lanaddr, address = "192.168.1.2", "11.77.0.1"

    def __init__(self, refuse):
        self.refuse, self.ports = refuse, {}

    def externalipaddress(self):
        return self.address

    def addportmapping(self, port, protocol, host, own_port, name, remote, lease):
        if problem := self.refuse(port, lease):
            raise Exception(problem)
        self.ports[port] = own_port, lease

    def deleteportmapping(self, port, protocol):
        del self.ports[port]


@pytest.fixture
def router(monkeypatch):
    found = Router(lambda port, lease: "")
    monkeypatch.setattr(port_mapping, "_find_router", lambda port: found)
    monkeypatch.setattr(port_mapping, "_RENEWAL", 0.01)
    return found


def test_it_passes_over_a_taken_port_and_takes_a_permanent_one_if_it_must(router):
    router.refuse = lambda port, lease: (
        "ConflictInMappingEntry" if port == 29600 else "OnlyPermanentLeasesSupported" * bool(lease)
    )
    with contextlib.closing(PortMapping(29600, print)) as mapping:
        assert mapping.address == ("11.77.0.1", 29601) and router.ports == {29601: (29600, 0)}
    assert not router.ports


def test_it_outlasts_a_router_that_restarts_with_another_address(router):
    with contextlib.closing(PortMapping(29600, (said := []).append)) as mapping:
        router.address = "0.0.0.0"
        wait_until(lambda: said)
        router.ports, router.address = {}, "11.77.0.9"
        wait_until(lambda: mapping.address == ("11.77.0.9", 29600))
        assert router.ports == {29600: (29600, 3600)} and len(said) == 1


@pytest.mark.parametrize("problem", ["Action not authorized", "ConflictInMappingEntry"])
def test_a_refusal_is_passed_on_with_the_other_ways(router, problem):
    router.refuse = lambda port, lease: problem
    with pytest.raises(ValueError, match=f"{problem}.*by hand.*actc relay"):
        PortMapping(29600, print)
