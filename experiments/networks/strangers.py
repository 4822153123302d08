"""Clients without the relay's secret: seeded malformed frames, idle connections and a flood."""

import contextlib
import random
import socket
import time
from collections import deque

from actc_relay import protocol
from actc_relay.server import MOST_STRANGERS


def _malformed(generator):
    purpose = generator.choice([*protocol.Purpose, 0, 255])
    request = protocol.REQUEST.pack(purpose, generator.randbytes(16), generator.randbytes(8))
    whole = request + generator.randbytes(protocol.PROOF_BYTES)
    return generator.choice(
        [whole, whole[: generator.randrange(len(whole))], b"GET / HTTP/1.1\r\n\r\n", bytes(2**16)]
    )


def pester(address, seconds, seed=0):
    """As fast as it can. It returns the number of connections that it has made."""
    generator, idle, count = random.Random(seed), deque(), 0
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            idle.append(connection := socket.create_connection(address, 1))
            count += 1
            if count % 2:
                connection.sendall(_malformed(generator))
        if len(idle) > 2 * MOST_STRANGERS:
            idle.popleft().close()
    for connection in idle:
        connection.close()
    return count
