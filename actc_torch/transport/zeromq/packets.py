"""The wire format: each ZeroMQ message is one packet, whose first byte is its kind.

Numbers are little-endian on every system. docs/network.md describes the format.
"""

import json
import re
import struct
from enum import IntEnum
from typing import Any

from ..addresses import Address

WIRE_VERSION = 1

#: Each link has two TCP connections, so that a small message never waits behind a large one.
CONTROL, BULK = LANES = (0, 1)

#: The most bytes of a message that one packet carries.
PIECE = 2**18
#: The most bytes in a packet. A longer one is dropped.
LONGEST = PIECE + 2**10

#: The kind, the destination and the source, in front of each packet between two ports.
ROUTING = struct.Struct("<B8s8s")
HOST_BYTES = 4


class Kind(IntEnum):
    """What a packet is for."""

    # Between two linked hosts, with JSON. The first two must stay the same in every version.
    HELLO = 1
    REFUSAL = 2
    ALIVE = 3
    RECORD = 4
    GOODBYE = 5
    # Between a port and its own router, with JSON.
    ATTACH = 8
    HOSTS = 9
    # Between two ports. A router answers a PING for its port, with PONG or GONE.
    PING = 16
    PONG = 17
    GONE = 18
    # Likewise, within a stream.
    PIECE = 32
    LAST_PIECE = 33
    POLL = 34
    ACKNOWLEDGEMENT = 35
    GAP = 36
    RESET = 37


#: What reading a malformed packet may raise.
MALFORMED = (ValueError, TypeError, LookupError, RecursionError, struct.error)


def is_routed(kind: int) -> bool:
    return kind >= Kind.PING


def with_json(kind: Kind, value: Any = None) -> bytes:
    return bytes([kind]) + json.dumps(value, separators=(",", ":")).encode()


def json_in(packet: bytes | memoryview) -> Any:
    return json.loads(bytes(packet[1:]))


def pack_address(address: Address) -> bytes:
    """A port's address is its host's random name, in hexadecimal digits, and a number."""
    return bytes.fromhex(address[0]) + address[1].to_bytes(4, "little")


def check_host(name: str) -> None:
    if not re.fullmatch(f"[0-9a-f]{{{2 * HOST_BYTES}}}", name):
        raise ValueError("That is not a host's name.")


def host_of(address: bytes) -> str:
    return address[:HOST_BYTES].hex()
