"""One gloo connection: proving who is at the other end, keeping it alive, and ending it.

To end it, each side sends a note, and then a receipt for the other's. Whoever holds a receipt knows
that all it sent has arrived, and that nothing more will come.
"""

import contextlib
import ctypes
import hmac
import threading
import time
from collections import deque
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor

from ...errors import MessageError
from .. import farewells, secret
from ..control import ControlConnection, SecretError
from ..frames import Frame, Header
from . import groups

_PROOF, _NOTE, _RECEIPT, _PING, _UNANSWERED, FIRST_FREE_TAG = range(6)
PING_SECONDS = 20.0  # routers and firewalls forget a connection after half a minute or more

# Links that cannot be dropped yet under libuv. Nor may the interpreter do it when it exits.
_lingering: list["Link"] = []
ctypes.pythonapi.Py_IncRef(ctypes.py_object(_lingering))


@dataclass(eq=False)
class Transfer:
    link: "Link"
    work: Any  # None if the link has ended
    tensor: Tensor  # gloo holds only a weak reference to it

    def wait(self, limit: timedelta) -> None:
        """Once. Raises RuntimeError if it fails."""
        if (work := self.work) is None:
            raise RuntimeError("the connection is closed")
        self.link.is_awaited = True
        try:
            work.wait(limit)
        finally:
            self.link.is_awaited = False
            del work  # or an error's traceback would hold the connection
        self.forget()

    def forget(self) -> None:
        """For one that is complete, or that will never be answered."""
        self.work = None  # it holds the connection, and that gloo's thread
        self.link.pending.discard(self)


def _byte(value: int) -> Tensor:
    return torch.full((1,), value, dtype=torch.uint8, device="cpu")


class Link:
    """Any thread may use it."""

    def __init__(
        self, agent: int, peer: int, devices: groups.Devices, line: ControlConnection
    ) -> None:
        self.agent, self.peer = agent, peer
        self.pending: set[Transfer] = set()
        #: Why the peer ended the link, once it has.
        self.note: Header | None = None
        self.has_ended = self.is_awaited = False
        self._group, self._their_rank = devices.pair(line), int(line.is_caller)
        self._lock = threading.RLock()
        self._own_receipt: Transfer | None = None
        self._note_frame, self._receipt = Frame(0), _byte(0)
        self._pings: deque[tuple[Transfer, Transfer]] = deque()
        self._next_ping = time.monotonic() + PING_SECONDS
        try:
            self._prove(line)
        except (RuntimeError, OSError):
            self.has_ended = True
            self.drop()
            raise
        self._post("recv", self._note_frame.tensor, _NOTE)
        self._post("recv", self._receipt, _RECEIPT)

    def _prove(self, line: ControlConnection) -> None:
        """gloo's port takes whoever comes first, so this connection must show the line's key."""
        own, theirs = (
            bytes.fromhex(secret.signature(line.key, "proof", is_caller))
            for is_caller in (line.is_caller, not line.is_caller)
        )
        shown = torch.frombuffer(bytearray(own), dtype=torch.uint8)
        heard = torch.zeros_like(shown)
        for transfer in (self.receive(heard, _PROOF), self.send(shown, _PROOF)):
            transfer.wait(timedelta(seconds=line.seconds_left))
        if not hmac.compare_digest(heard.numpy().tobytes(), theirs):
            raise SecretError("a process without the secret took the connection")

    def send(self, tensor: Tensor, tag: int) -> Transfer:
        with self._lock:
            return (
                Transfer(self, None, tensor) if self.has_ended else self._post("send", tensor, tag)
            )

    def receive(self, tensor: Tensor, tag: int) -> Transfer:
        """`tensor` must have the very size of the message."""
        with self._lock:
            return (
                Transfer(self, None, tensor) if self.has_ended else self._post("recv", tensor, tag)
            )

    def _post(self, verb: str, tensor: Tensor, tag: int) -> Transfer:
        try:
            work = getattr(self._group, verb)([tensor], self._their_rank, tag)
        except RuntimeError:  # the peer may well have left, if we never wait for this
            return Transfer(self, None, tensor)
        self.pending.add(transfer := Transfer(self, work, tensor))
        return transfer

    def end(self, note: Header) -> None:
        with self._lock:
            if not self.has_ended:
                self.has_ended = True
                (frame := Frame(0)).seal(note)
                self._post("send", frame.tensor, _NOTE)

    def abandon(self) -> None:
        self.end(farewells.farewell(self.agent, 0))
        self.drop()

    def tend(self) -> None:
        """Call it often. It looks into buffers, since gloo cannot be asked without waiting."""
        with self._lock:
            if self.note is None and self._note_frame.has_arrived:
                with contextlib.suppress(MessageError):  # it is still being written
                    self.note = self._note_frame.open(self.peer, 0, 0)
            if self._group is None:
                return
            if self.note is not None and self._own_receipt is None:
                self.end(farewells.farewell(self.agent, 0))
                self._own_receipt = self._post("send", _byte(1), _RECEIPT)
            if not self.has_ended and time.monotonic() >= self._next_ping:
                self._ping()

    def _ping(self) -> None:
        """In lockstep, so that the peer's latest shows that our one before has arrived."""
        if self._pings and not self._pings[-1][0].tensor.item():
            return
        for transfer in self._pings.popleft() if len(self._pings) > 1 else ():
            transfer.forget()
        self._pings.append((self.receive(_byte(0), _PING), self.send(_byte(1), _PING)))
        self._next_ping = time.monotonic() + PING_SECONDS

    @property
    def is_settled(self) -> bool:
        return self._own_receipt is not None and bool(self._receipt.item())

    def drop(self) -> None:
        """After `end`. Where it is not yet safe, the link lingers until it is settled."""
        with self._lock:
            if self._group is None:
                return
            if groups.has_tcp_transport():
                # There is no abort, but a timeout closes the connection and wakes who waits on it.
                if self.is_awaited or not self.is_settled:
                    _wait_briefly(self._post("recv", _byte(0), _UNANSWERED), 0.001)
            elif not (self._own_receipt and self.is_settled and _wait_briefly(self._own_receipt)):
                if self not in _lingering:
                    _lingering.append(self)
                return
            self._group = self._own_receipt = None
            self._pings.clear()
            for transfer in list(self.pending):
                transfer.forget()
            if self in _lingering:
                _lingering.remove(self)


def _wait_briefly(transfer: Transfer, seconds: float = 0.05) -> bool:
    try:
        transfer.wait(timedelta(seconds=seconds))
    except RuntimeError:
        return False
    return True


def tend_the_lingering() -> None:
    for link in list(_lingering):
        link.tend()
        link.drop()
