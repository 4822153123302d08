"""What a host and a relay say to each other. Every message has a fixed size.

The hosts of one job are in one *room*. Each keeps a connection open, on which it hears of the
others and of their calls. A call joins two further connections, and the relay then copies bytes
between them. Those are ZeroMQ's, encrypted with the job's secret, which the relay never gets.
"""

import asyncio
import contextlib
import hashlib
import hmac
import socket
import struct
from collections.abc import Callable
from enum import IntEnum

DEFAULT_PORT = 29700
SECRET_VARIABLE = "ACTC_RELAY_SECRET"

MARK = b"actc relay 1"
#: From the relay: the mark, a challenge, and the bytes that it forwards in a second.
GREETING = struct.Struct("<12s16sQ")
#: From a host, followed by its proof: the purpose, the room, and the name of a host or of a call.
REQUEST = struct.Struct("<B16s8s")
PROOF_BYTES = 32
#: From the relay to a host in a room: the event, and the name of a host or of a call.
NEWS = struct.Struct("<B8s")

#: A host in a room sends a byte so often, and each side gives up after so long a silence.
ALIVE_SECONDS, SILENT_SECONDS = 2.0, 10.0
#: The most bytes that wait in memory for one connection.
CHUNK = 2**14

_STRETCHING = 200_000  # a proof can be overheard, so each guess at the secret should be slow
_DRAINING_SECONDS = 2.0


class Purpose(IntEnum):
    """Why a host has connected."""

    ENTER = 1
    CALL = 2
    ANSWER = 3


class Verdict(IntEnum):
    """The relay's reply to a request."""

    GRANTED = 1
    WRONG_SECRET = 2
    FULL = 3


class Event(IntEnum):
    """What a host in a room hears of."""

    ALIVE = 0
    ENTERED = 1
    LEFT = 2
    CALLED = 3


def key_of(secret: str) -> bytes:
    text = secret.encode(errors="surrogateescape")
    return hashlib.pbkdf2_hmac("sha256", text, b"actc_relay", _STRETCHING)


def proof(key: bytes, challenge: bytes, request: bytes) -> bytes:
    return hmac.digest(key, challenge + request, "sha256")


def prepare(connection: socket.socket) -> socket.socket:
    connection.setblocking(False)
    with contextlib.suppress(OSError):  # it has been reset already
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


async def read(connection: socket.socket, count: int) -> bytes:
    data = b""
    while len(data) < count:
        if not (more := await asyncio.get_running_loop().sock_recv(connection, count - len(data))):
            raise ConnectionResetError("it hung up")
        data += more
    return data


async def splice(
    one: socket.socket, other: socket.socket, pause: Callable[[int], float] = lambda count: 0
) -> None:
    """Copy both ways until a side hangs up. `pause` gives the seconds to wait after some bytes."""
    loop = asyncio.get_running_loop()

    async def copy(source: socket.socket, target: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := await loop.sock_recv(source, CHUNK):
                await loop.sock_sendall(target, data)
                await asyncio.sleep(pause(len(data)))
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_WR)

    copies = [asyncio.create_task(copy(*ends)) for ends in ((one, other), (other, one))]
    try:
        await asyncio.wait(copies, return_when=asyncio.FIRST_COMPLETED)
        await asyncio.wait(copies, timeout=_DRAINING_SECONDS)  # a reset would lose the last bytes
    finally:
        for each in copies:
            each.cancel()
        await asyncio.wait(copies)
