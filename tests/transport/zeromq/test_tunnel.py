"""Routers that meet at a relay on loopback, and whom that relay serves."""

import asyncio
import contextlib
import socket
import threading
import time

import pytest

from actc_relay import server
from actc_relay.server import Relay
from actc_torch.transport.zeromq import links
from actc_torch.transport.zeromq.messages import Conversation
from actc_torch.transport.zeromq.packets import BULK
from actc_torch.transport.zeromq.port import Port
from actc_torch.transport.zeromq.router import Router
from experiments.networks.strangers import pester
from tests.harness import python, wait_until

LOOPBACK, RATE = "127.0.0.1", 10**8


class Running:
    """A relay in a thread."""

    def __init__(self, port=0, rate=RATE, **options):
        self.said, self._listener = [], socket.create_server((LOOPBACK, port), backlog=1024)
        self.address, self._loop = self._listener.getsockname(), asyncio.new_event_loop()
        self.relay = Relay("secret", rate, self.said.append, **options)
        self._task = self._loop.create_task(self.relay.serve(self._listener))
        waiting = asyncio.wait([self._task])
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=(waiting,))
        self._thread.start()

    def close(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._task.cancel)
            self._thread.join()
            self._loop.close()
            self._listener.close()


@pytest.fixture
def keep():
    with contextlib.ExitStack() as stack:
        yield lambda each: stack.enter_context(contextlib.closing(each))


@pytest.fixture
def host(keep):
    def start(relay, secret="secret", room=bytes(16), is_reachable=False):
        router = keep(Router("key"))
        router.use_relay(relay.address, secret, room, port := router.listen(0, LOOPBACK))
        router.addresses = [(LOOPBACK, port)] * is_reachable
        router.start()
        return router

    return start


def routes(router):
    return {name: peer.is_tunnelled for name, peer in router.view.peers.items() if not peer.relay}


def conversation(keep, first, second):
    """The sending end, and the list that gets its messages."""
    heard, ports = [], [keep(Port(each.location)) for each in (first, second)]
    ports[1].serve(9, lambda stream: Conversation(ports[1], stream, heard.append))
    return Conversation.begin(ports[0], ports[1].address, 9, BULK), heard


def test_only_hosts_that_cannot_reach_each_other_use_the_relay_and_they_share_its_rate(keep, host):
    relay = keep(Running())
    one, two, reachable = host(relay), host(relay), host(relay, is_reachable=True)
    wait_until(lambda: routes(one) == {two.host: True, reachable.host: False})
    wait_until(lambda: routes(reachable) == {one.host: False, two.host: False})
    # A third of the rate is this host's, and half of what it sends takes that way.
    assert keep(Port(one.location)).most_uplink == pytest.approx(RATE / 3 * 2)
    assert keep(Port(reachable.location)).most_uplink == float("inf")
    wait_until(lambda: relay.relay._admitted == 3 + 4)  # the spare links have closed
    assert one.known_at == []  # a door is no address for others


def test_a_restart_of_the_relay_loses_no_message_and_ends_no_host(keep, host, monkeypatch):
    monkeypatch.setattr(links, "_ENDED_SECONDS", 0.1)
    relay = keep(Running())
    one, two = host(relay), host(relay)
    wait_until(lambda: routes(one))
    sender, heard = conversation(keep, one, two)
    relay.close()
    wait_until(lambda: not routes(one) and not one._links._hung_up)
    sender.post(message := bytes(range(256)) * 9999)
    assert not one.view.ended
    keep(Running(relay.address[1]))
    assert wait_until(lambda: heard) == [message]
    two.tunnel.close()  # as if it were killed
    two.tunnel = None
    wait_until(lambda: one.view.ended == {two.host})


def test_another_secret_is_refused_and_another_room_is_unseen(keep, host):
    relay = keep(Running())
    one, two, other = host(relay), host(relay), host(relay, room=b"x" * 16)
    stranger = host(relay, "another")
    assert "another secret" in str(wait_until(lambda: stranger.tunnel.error))
    wait_until(lambda: routes(one) and other.tunnel.rate)
    assert list(one.tunnel.doors) == [two.host] and not other.tunnel.doors


def test_a_full_relay_says_so(keep, host):
    relay = keep(Running(most=1))
    wait_until(lambda first=host(relay): first.tunnel.rate)  # noqa: B008
    second = host(relay)
    assert "as many connections as it takes" in str(wait_until(lambda: second.tunnel.error))


def test_a_flood_of_strangers_is_bounded_and_keeps_no_host_out(keep, host):
    relay, counts = keep(Running()), []
    (flood := threading.Thread(target=pester, args=(relay.address, 2))).start()
    wait_until(lambda: relay.said)
    one, two = host(relay), host(relay)
    sender, heard = conversation(keep, one, two)
    sender.post("through")
    wait_until(
        lambda: counts.append(len(relay.relay._strangers)) or (heard and not flood.is_alive())
    )
    assert heard == ["through"] and 1 < max(counts) <= server.MOST_STRANGERS
    assert sum("Turned away" in line for line in relay.said) == 1
    wait_until(lambda: not relay.relay._strangers)


def test_the_relay_keeps_to_its_rate(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 100.0)
    relay, client = Relay("secret", 1000, print), server._Client(None, "", 0)
    pauses = [relay._pause(client, 500) for _ in range(4)]
    assert pauses == pytest.approx([0.5, 1, 1.5, 2], abs=0.01)


def test_the_command_runs_on_the_standard_library_alone(tmp_path):
    code = "import sys, actc_command; sys.argv[1:] = ['relay', '--rate', '0']; actc_command.main()"
    assert "--rate is in Mbit/s" in python("-S", "-c", code).stderr  # -S hides all packages
