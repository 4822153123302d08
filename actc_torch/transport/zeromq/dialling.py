"""Finding out which of a host's addresses answers, and why one does not.

ZeroMQ connects in the background and never says why it fails. So a plain TCP connection goes first,
and reads the greeting of ZeroMQ's protocol.
"""

import socket
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

from ..addresses import Address
from ..control import open_socket, remedy

DIAL_SECONDS = 4.0

_SIGNATURE = b"\xff" + bytes(8) + b"\x7f\x03"  # of ZMTP 3
_GREETING_BYTES = 32  # up to the end of the security mechanism's name


class Answer(NamedTuple):
    """What answers at an address."""

    address: Address  # with the IP address in place of a name
    is_encrypted: bool


class StrangerError(OSError):
    """What answers is not a router."""


def knock(address: Address, seconds: float = DIAL_SECONDS) -> Answer:
    """Raises OSError unless a router answers."""
    with open_socket(address, seconds) as connection:
        connection.settimeout(seconds)
        connection.sendall(_SIGNATURE)
        ip, greeting = connection.getpeername()[0], b""
        while len(greeting) < _GREETING_BYTES and greeting[:1] in (b"", b"\xff"):
            if not (more := connection.recv(_GREETING_BYTES)):
                raise ConnectionResetError("it hung up")
            greeting += more
    if greeting[:1] != b"\xff":
        raise StrangerError("what answers there is another program, or another version of actc")
    return Answer((ip, address[1]), greeting[12:17] == b"CURVE")


def knock_in_background(addresses: Sequence[Address]) -> "list[Future[Answer]]":
    def run(future: "Future[Answer]", address: Address) -> None:
        try:
            future.set_result(knock(address))
        except OSError as error:
            future.set_exception(error)
        except (OverflowError, ValueError) as error:  # another host has stated nonsense
            future.set_exception(OSError(str(error)))

    futures = [Future[Answer]() for _ in addresses]
    for each in zip(futures, addresses, strict=True):
        threading.Thread(target=run, args=each, name="actc-dial", daemon=True).start()
    return futures


def advice(error: OSError, port: int) -> str:
    """What to change when dialling that port fails like this."""
    if isinstance(error, StrangerError):
        return "Check the port, and install the same version of actc_torch on every host."
    if isinstance(error, ConnectionRefusedError):
        return f"Nothing listens there, or its firewall rejects: allow incoming TCP on port {port}."
    if isinstance(error, TimeoutError | ConnectionResetError):
        return (
            f"Allow incoming TCP on port {port} in that host's firewall. If it is behind a home "
            "router, forward that port to it."
        )
    return remedy(error)


def secret_problem(has_secret: bool, answer: Answer) -> str:
    """Why a router that greets may still hang up."""
    if answer.is_encrypted and has_secret:
        problem = "it has another secret"
    elif answer.is_encrypted:
        problem = "it has a secret, and this host has none"
    else:
        problem = "it has no secret, and this host has one"
    return f"{problem}. Paste the line that it printed, or set the same ACTC_SECRET on every host."


class Target:
    """The addresses at which one host may answer, and the attempt that is under way."""

    def __init__(
        self, addresses: Sequence[Address], host: str = "", delay: float = 0, is_door: bool = False
    ) -> None:
        self.addresses = list(addresses)
        #: Whether the address leads through `actc relay`.
        self.is_door = is_door
        #: The host that was there last.
        self.host = host
        self.due, self.failures = time.monotonic() + delay, 0
        self.knocks: list[Future[Answer]] = []
        #: Why the last attempt got no answer, or else why the host would not have this one.
        self.error: OSError | None = None
        self.refusal = ""
        self.is_dialling = False
        #: How often in a row the host has greeted, and then hung up.
        self.hang_ups = 0

    @property
    def is_hopeless(self) -> bool:
        return bool(self.refusal) or isinstance(self.error, socket.gaierror | StrangerError)

    def fail(self) -> None:
        self.is_dialling, self.knocks = False, []
        self.due, self.failures = time.monotonic(), self.failures + 1

    def take_answer(self) -> Answer | None:
        """The first answer, if there is one by now. When all addresses have failed, so has this."""
        done = [knock for knock in self.knocks if knock.done()]
        if answers := [knock.result() for knock in done if not knock.exception()]:
            self.knocks, self.error = [], None
            return answers[self.failures % len(answers)]  # one of them may be another machine's
        if done and len(done) == len(self.knocks):
            error = done[0].exception()
            self.error = error if isinstance(error, OSError) else None
            self.fail()
        return None
