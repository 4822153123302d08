"""One gloo connection: proving who is at the other end, keeping it alive, and ending it.

To end it, each side sends a farewell, and then a receipt for the other's. Whoever holds a receipt
knows that all it sent has arrived, and that nothing more will come.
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
from ..base import Transfer
from ..control import ControlConnection, SecretError
from ..frames import Frame, Header
from . import groups

_PROOF, _FAREWELL, _RECEIPT, _PING, _UNANSWERED, FIRST_FREE_TAG = range(6)
PING_SECONDS = 20.0  # routers and firewalls forget a connection after half a minute or more

# Connections that cannot be dropped yet under libuv. Nor may the interpreter do it when it exits.
_lingering: list["Connection"] = []
ctypes.pythonapi.Py_IncRef(ctypes.py_object(_lingering))


@dataclass(eq=False)
class GlooTransfer(Transfer):
    """A send or a receive that has been posted to gloo."""

    connection: "Connection"
    work: Any  # None if the connection has ended
    tensor: Tensor  # gloo holds only a weak reference to it

    def wait(self, limit: timedelta) -> None:
        """Call it once. Raises RuntimeError if the transfer fails."""
        if (work := self.work) is None:
            raise RuntimeError("the connection is closed")
        self.connection.is_awaited = True
        try:
            work.wait(limit)
        finally:
            self.connection.is_awaited = False
            del work  # or an error's traceback would hold the connection
        self.forget()

    def cancel(self) -> None:
        if not self.connection.has_ended:  # or else `Connection.drop` knows when it is safe
            self.forget()

    def forget(self) -> None:
        """Release a transfer that is complete, or that will never be answered."""
        self.work = None  # it holds the connection, and that gloo's thread
        self.connection.pending.discard(self)


def _byte(value: int) -> Tensor:
    return torch.full((1,), value, dtype=torch.uint8, device="cpu")


class Connection:
    """A gloo group of this agent and one peer. Any thread may use it."""

    def __init__(
        self, agent: int, peer: int, devices: groups.Devices, control: ControlConnection
    ) -> None:
        self.agent, self.peer = agent, peer
        self.pending: set[GlooTransfer] = set()
        #: Why the peer ended the connection, once it has.
        self.farewell: Header | None = None
        self.has_ended = self.is_awaited = False
        self._group, self._their_rank = devices.pair(control), int(control.is_caller)
        self._lock = threading.RLock()
        self._own_receipt: GlooTransfer | None = None
        self._farewell_frame, self._receipt = Frame(0), _byte(0)
        self._pings: deque[tuple[GlooTransfer, GlooTransfer]] = deque()
        self._next_ping = time.monotonic() + PING_SECONDS
        try:
            self._prove(control)
        except (RuntimeError, OSError):
            self.has_ended = True
            self.drop()
            raise
        self._post("recv", self._farewell_frame.tensor, _FAREWELL)
        self._post("recv", self._receipt, _RECEIPT)

    def _prove(self, control: ControlConnection) -> None:
        """gloo's port takes whoever comes first, so both ends must show that they have the key."""
        own, theirs = (
            bytes.fromhex(secret.signature(control.key, "proof", is_caller))
            for is_caller in (control.is_caller, not control.is_caller)
        )
        shown = torch.frombuffer(bytearray(own), dtype=torch.uint8)
        heard = torch.zeros_like(shown)
        for transfer in (self.receive(heard, _PROOF), self.send(shown, _PROOF)):
            transfer.wait(timedelta(seconds=control.seconds_left))
        if not hmac.compare_digest(heard.numpy().tobytes(), theirs):
            raise SecretError("a process without the secret took the connection")

    def send(self, tensor: Tensor, tag: int) -> GlooTransfer:
        with self._lock:
            return (
                GlooTransfer(self, None, tensor)
                if self.has_ended
                else self._post("send", tensor, tag)
            )

    def receive(self, tensor: Tensor, tag: int) -> GlooTransfer:
        """`tensor` must have the very size of the message."""
        with self._lock:
            return (
                GlooTransfer(self, None, tensor)
                if self.has_ended
                else self._post("recv", tensor, tag)
            )

    def _post(self, verb: str, tensor: Tensor, tag: int) -> GlooTransfer:
        try:
            work = getattr(self._group, verb)([tensor], self._their_rank, tag)
        except RuntimeError:  # the peer may well have left, if we never wait for this
            return GlooTransfer(self, None, tensor)
        self.pending.add(transfer := GlooTransfer(self, work, tensor))
        return transfer

    def end(self, farewell: Header) -> None:
        with self._lock:
            if not self.has_ended:
                self.has_ended = True
                (frame := Frame(0)).seal(farewell)
                self._post("send", frame.tensor, _FAREWELL)

    def abandon(self) -> None:
        self.end(farewells.farewell(self.agent, 0))
        self.drop()

    def service(self) -> None:
        """Answer a farewell and send pings. It reads buffers, since gloo cannot be polled."""
        with self._lock:
            if self.farewell is None and self._farewell_frame.has_arrived:
                with contextlib.suppress(MessageError):  # it is still being written
                    self.farewell = self._farewell_frame.open(self.peer, 0, 0)
            if self._group is None:
                return
            if self.farewell is not None and self._own_receipt is None:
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
        """Free the group, after `end`. If that is not yet safe, it lingers until it is."""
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


def _wait_briefly(transfer: GlooTransfer, seconds: float = 0.05) -> bool:
    try:
        transfer.wait(timedelta(seconds=seconds))
    except RuntimeError:
        return False
    return True


def service_lingering() -> None:
    for connection in list(_lingering):
        connection.service()
        connection.drop()
