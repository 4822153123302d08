"""Whole messages over a stream, for requests and their replies: JSON values, or bytes."""

import json
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from ..addresses import Address
from .port import LAUNCHER_HAS_ENDED, Port
from .streams import WINDOW, Stream

#: The most bytes in such a message. A longer one ends its stream.
LONGEST_MESSAGE = 2**24

_JSON, _BYTES = b"j", b"b"
_SLICE_SECONDS = 1.0


class Conversation:
    """Sends and receives whole messages. Every fault is an OSError.

    With `on_message`, the port's thread passes each message to it, and `receive` is not needed.
    """

    def __init__(
        self, port: Port, stream: Stream, on_message: Callable[[Any], None] | None = None
    ) -> None:
        self.stream, self._port, self._on_message = stream, port, on_message
        self._partial, self._unread_bytes = bytearray(), 0
        self._unread: deque[tuple[Any, int]] = deque()
        # A thread waits on each peer's mail, and the port's own would wake them all for any packet.
        self._changed = threading.Condition(port.lock)
        stream.on_piece, stream.on_change = self._take_piece, self._changed.notify_all

    @classmethod
    def begin(
        cls,
        port: Port,
        peer: Address,
        service: int,
        lane: int,
        on_message: Callable[[Any], None] | None = None,
    ) -> "Conversation":
        with port.changed:
            name = bytes([service]) + secrets.token_bytes(7)
            return cls(port, port.open(peer, name, lane), on_message)

    def _take_piece(self, piece: memoryview, is_last: bool) -> None:
        self._partial += piece
        if len(self._partial) > LONGEST_MESSAGE:
            raise ValueError
        if not is_last:
            return
        whole, self._partial = bytes(self._partial), bytearray()
        value = whole[1:] if whole[:1] == _BYTES else json.loads(whole[1:])
        if self._on_message:
            self._on_message(value)
        else:
            self._unread.append((value, len(whole)))
            self._unread_bytes += len(whole)
            self.stream.is_full = self._unread_bytes > WINDOW

    def post(self, value: Any) -> None:
        """Send without waiting."""
        parts = (_BYTES, value) if isinstance(value, bytes) else (_JSON, json.dumps(value).encode())
        if len(parts[1]) >= LONGEST_MESSAGE:
            raise OSError(f"a message has {len(parts[1]):,} bytes, above {LONGEST_MESSAGE:,}")
        with self._port.changed:
            self._last = self.stream.send(*parts)

    def send(self, value: Any, seconds: float) -> None:
        """Send, and wait until the stream has room for more."""
        self.post(value)
        self._await(lambda: self._last.is_taken, seconds)

    def receive(self, seconds: float) -> Any:
        """The next message, unless the other end is silent for so many seconds."""
        with self._port.changed:
            self._await(lambda: bool(self._unread), seconds)
            value, size = self._unread.popleft()
            self._unread_bytes -= size
            if self.stream.is_full and self._unread_bytes < WINDOW // 2:
                self.stream.is_full = False
                self.stream.acknowledge()
            return value

    def _await(self, condition: Callable[[], bool], seconds: float) -> None:
        start = time.monotonic()
        with self._port.changed:
            while not condition():
                if not self._port.has_router:
                    raise ConnectionError(LAUNCHER_HAS_ENDED)
                if not self.stream.is_open:
                    raise ConnectionError("it hung up")
                if (waited := time.monotonic() - max(start, self.stream.heard)) > seconds:
                    raise TimeoutError("no answer in time")
                if waited > 1.0:
                    self._port.check(self.stream.peer)
                self._changed.wait(min(_SLICE_SECONDS, seconds - waited + 0.01))

    def close(self) -> None:
        with self._port.changed:
            self.stream.close()
