"""Routers on loopback: relays, broken links, the two lanes, and the wire format."""

import contextlib
import socket
import sys
import threading
import time

import pytest
import torch

from actc_torch.transport.zeromq import packets
from actc_torch.transport.zeromq.connection import Connection
from actc_torch.transport.zeromq.port import Port
from actc_torch.transport.zeromq.router import Router
from actc_torch.transport.zeromq.streams import Stream
from tests.harness import wait_until

LOOPBACK = "127.0.0.1"


class Proxy:
    """Forwards TCP to a port. It can stall each connection that has carried so many bytes."""

    def __init__(self, port):
        self._listener, self._target = socket.create_server((LOOPBACK, 0)), (LOOPBACK, port)
        self.port, self.limit, self._sockets = self._listener.getsockname()[1], 10**12, []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while caller := self._listener.accept()[0]:
                self._sockets += (pair := [caller, socket.create_connection(self._target)])
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, target):
        carried = 0
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                while (carried + len(data)) > self.limit and source.fileno() >= 0:
                    time.sleep(0.01)
                carried += len(data)
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)

    def cut(self):
        while self._sockets:
            with contextlib.suppress(OSError), self._sockets.pop() as each:
                each.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()


@pytest.fixture
def star():
    """Two hosts that accept no connection, each with a proxy to a third. Yields their ends."""
    with contextlib.ExitStack() as stack:

        def keep(each):
            return stack.enter_context(contextlib.closing(each))

        hub = keep(Router("key"))
        proxy = keep(Proxy(hub.listen(0, LOOPBACK)))
        hub.start()
        ports = []
        for _ in range(2):
            (router := keep(Router("key"))).join((LOOPBACK, proxy.port))
            router.start()
            ports.append(keep(Port(router.location)))
        wait_until(lambda: all(port.relayed for port in ports))
        yield proxy, ports, [Connection(ports[k], ports[1 - k].address, "test") for k in (0, 1)]


def noise(size):
    return torch.randint(
        256, (size,), dtype=torch.uint8, generator=torch.Generator().manual_seed(size)
    )


def test_messages_of_any_size_cross_a_relay_whether_or_not_their_receives_were_posted(star):
    *_, (first, second) = star
    sizes = [0, 1, 2**11 + 1, packets.PIECE, packets.PIECE + 1, 2**20, 2**20 + 1, 2**23, 5]
    sends = [first.send(noise(size), 7) for size in sizes]
    wait_until(lambda: sends[-1].is_complete)
    assert not sends[-2].is_complete  # it would take the receiver's memory
    buffers = [torch.zeros(size, dtype=torch.uint8) for size in sizes]
    receives = [second.receive(buffer, 7) for buffer in buffers]
    wait_until(lambda: all(each.is_complete for each in sends + receives))
    assert all(torch.equal(buffer, noise(len(buffer))) for buffer in buffers)


def test_a_small_message_passes_a_stalled_large_one_and_a_broken_link_loses_neither(star):
    proxy, _, (first, second) = star
    proxy.limit, large, small = 2**19, torch.zeros(2**23, dtype=torch.uint8), torch.zeros(4)
    receives = second.receive(large, 0), second.receive(small, 1)
    first.send(noise(2**23), 0)
    wait_until(lambda: receives[0].filled)
    first.send(torch.ones(4), 1)
    wait_until(lambda: receives[1].is_complete)
    assert small.tolist() == [1] * 4 and not receives[0].is_complete
    proxy.cut()
    proxy.limit = 10**12
    wait_until(lambda: receives[0].is_complete)
    assert torch.equal(large, noise(2**23))


def test_a_port_that_has_closed_is_found_gone_through_a_relay(star):
    _, (first, second), _ = star
    assert not first.check(second.address).is_gone
    second.close()
    wait_until(lambda: first.check(second.address).is_gone)


def test_a_system_without_socket_files_attaches_over_encrypted_tcp(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        router = Router("key")
    with contextlib.closing(router):
        router.start()
        assert router.location.startswith("tcp://127.0.0.1:")
        with contextlib.closing(Port(router.location)) as port:
            assert port.address[0] == router.host
        with pytest.raises(ConnectionError):
            Port(router.location.partition("#")[0] + "#")


def test_the_bytes_of_wire_format_1():
    sent = []
    own, peer = (packets.pack_address(each) for each in (("0a0b0c0d", 258), ("01020304", 1)))
    stream = Stream(
        lambda lane, packet: sent.append(packet.hex(" ", -1)), own, peer, b"name5678", 0
    )
    stream.is_answered, stream._next = True, 3
    stream.send(b"h", b"i")
    routing, name = "21 01 02 03 04 01 00 00 00 0a 0b 0c 0d 02 01 00 00", b"name5678".hex(" ")
    assert packets.WIRE_VERSION == 1 and sent == [f"{routing} {name} 03 00 00 00 00 00 00 00 68 69"]
