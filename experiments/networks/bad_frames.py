"""A client that sends a router seeded malformed and oversized frames."""

import contextlib
import json
import random
import socket
import time
from dataclasses import asdict

import zmq

from actc_torch.launching.setup import JobDescription
from actc_torch.launching.store import port_of
from actc_torch.transport.zeromq import packets, security
from actc_torch.transport.zeromq.links import Hello
from actc_torch.transport.zeromq.packets import LANES, ROUTING, Kind
from actc_torch.transport.zeromq.store import LAUNCHER_PORT, STORE_SERVICE
from actc_torch.transport.zeromq.streams import NUMBERING

_OWN = "0badf00d"
_ODD_VALUES = [None, -1, 1e308, "", "x" * 999, [], [[]], {}, {"host": []}, {"agents": "many"}]


def _bad_packet(generator, host):
    kind, shape = generator.choice([*Kind, 0, 255]), generator.randrange(5)
    odd = generator.choice(_ODD_VALUES)
    if shape == 0:
        return generator.randbytes(generator.choice([0, 1, 16, 40, 3000]))
    if shape == 1:
        return packets.with_json(kind if kind != Kind.GOODBYE else Kind.HELLO, odd)
    if shape == 2:
        name = generator.choice(["contact", "report", "plan", "work"])
        record = {"host": _OWN, "name": name, "version": time.time_ns(), "value": odd}
        return packets.with_json(Kind.RECORD, record)
    if shape == 3:
        return bytes([Kind.RECORD]) + b"[" * 100_000
    # Into a stream of the store, which a poll opens.
    port = packets.pack_address((host, generator.choice([LAUNCHER_PORT, port_of(0), 77])))
    kind = generator.choice([Kind.POLL, Kind.POLL, Kind.LAST_PIECE, Kind.GAP, Kind.PIECE])
    name = bytes([STORE_SERVICE, generator.randrange(30)]) + bytes(6)
    body = generator.choice([b"j" + json.dumps(odd).encode(), generator.randbytes(4), b""])
    return (
        ROUTING.pack(kind, port, packets.pack_address((_OWN, 9))) + NUMBERING.pack(name, 0) + body
    )


def _over_plain_tcp(address, generator):
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
    ready = b"\x04\x1c\x05READY\x0bSocket-Type\x00\x00\x00\x06DEALER"
    huge = b"\x02" + (2**40).to_bytes(8, "big")  # the head of a frame of a terabyte
    for start in (
        b"",
        b"GET / HTTP/1.1\r\n",
        greeting,
        greeting + huge,
        greeting + ready + huge,
    ) * 4:
        with contextlib.suppress(OSError), socket.create_connection(address, 5) as connection:
            connection.sendall(start + generator.randbytes(2**16))


def _over_zeromq(context, address, key, generator, greets):
    name, dealers, host = b"L" + generator.randbytes(7), [], "00000000"
    for lane in LANES:
        dealers.append(dealer := context.socket(zmq.DEALER))
        dealer.routing_id, dealer.reconnect_ivl, dealer.sndtimeo = name + bytes([lane]), -1, 2000
        security.as_client(dealer, key)
        dealer.connect("tcp://{}:{}".format(*address))
    with contextlib.suppress(zmq.Again):
        if greets:
            hello = Hello(_OWN, asdict(JobDescription("launch", "zeromq", "", "")), address)
            for dealer in dealers:
                dealer.send(packets.with_json(Kind.HELLO, asdict(hello)))
            assert dealers[0].poll(30_000), "the router does not answer"
            host = packets.json_in(dealers[0].recv())["host"]
        for _ in range(1000):
            generator.choice(dealers).send(_bad_packet(generator, host))
        dealers[0].send_multipart([b"one", b"of", b"several"])
        for _ in range(50):
            dealers[1].send(bytes(packets.LONGEST + 1))
        time.sleep(1)  # the next one ends the connection
        dealers[1].send(bytes(2**26))
    for dealer in dealers:
        dealer.close(3000)


def send_bad_frames(address, key, seed=0):
    """As a stranger over plain TCP, and then with the job's key, before a hello and after one."""
    generator = random.Random(seed)
    _over_plain_tcp(address, generator)
    with zmq.Context() as context:
        for greets in (False, True):
            _over_zeromq(context, address, key, generator, greets)
