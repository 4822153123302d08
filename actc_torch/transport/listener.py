"""A TCP port at which a process answers control connections, whatever its main thread is doing.

A port that refuses a connection also shows that its process has ended.
"""

import contextlib
import errno
import logging
import os
import selectors
import socket
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any

from . import addresses, descriptors
from .addresses import Address
from .control import ConnectAttempt, ControlConnection, SecretError

logger = logging.getLogger(__name__)

_TICK_SECONDS = 0.1
_STRANGER_SECONDS = 30.0  # for a caller to show that it has the secret
_MOST_CALLERS = 256
_PROBE_EVERY = 1.0  # seconds
_PROBE_PATIENCE = 2.5  # seconds. TCP itself would try again ever more rarely.

_listeners: "weakref.WeakSet[Listener]" = weakref.WeakSet()


def listen_at(host: str, port: int) -> socket.socket:
    """With an empty `host`, at every address."""
    descriptors.limit()  # each caller takes some
    both = not host and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if both else addresses.family_of(host)
    return socket.create_server(
        (host, port), family=family, backlog=_MOST_CALLERS, dualstack_ipv6=both
    )


class Listener:
    """A server that passes each caller's control connection and request to `answer`.

    Each caller gets a thread of its own. `tick` runs ten times a second. With an empty `host` it
    listens on every address.
    """

    def __init__(
        self,
        host: str,
        port: int,
        key: str,
        answer: Callable[[ControlConnection, Any], None],
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self._socket = listen_at(host, port)
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]
        self.is_open = True
        self.key, self._answer, self._tick = key, answer, tick
        self._pending: dict[socket.socket, float] = {}  # callers that have said nothing, since when
        self._threads: list[threading.Thread] = []
        self._admitted: set[socket.socket] = set()  # they have shown the secret, and may stay long
        self._refused: set[str] = set()
        self._thread = threading.Thread(target=self._serve, name="actc-listener", daemon=True)
        self._thread.start()
        _listeners.add(self)

    def _serve(self) -> None:
        with selectors.DefaultSelector() as selector, self._socket:
            selector.register(self._socket, selectors.EVENT_READ)
            while self.is_open:
                ready = {key.fileobj for key, _ in selector.select(_TICK_SECONDS)}
                self._threads = [thread for thread in self._threads if thread.is_alive()]
                if self._socket in ready:
                    self._accept(selector)
                for caller, since in list(self._pending.items()):
                    if caller in ready or time.monotonic() - since > _STRANGER_SECONDS:
                        selector.unregister(caller)
                        del self._pending[caller]
                        self._admit(caller)
                self._tick()
            for caller in self._pending:
                caller.close()

    def _accept(self, selector: selectors.BaseSelector) -> None:
        try:
            caller = self._socket.accept()[0]
        except OSError as error:
            time.sleep(_TICK_SECONDS * (error.errno == errno.EMFILE))  # or this would spin
            return
        if len(self._pending) + len(self._threads) - len(self._admitted) >= _MOST_CALLERS:
            caller.close()
            return
        caller.setblocking(False)
        self._pending[caller] = time.monotonic()
        selector.register(caller, selectors.EVENT_READ)

    def _admit(self, caller: socket.socket) -> None:
        with contextlib.suppress(OSError):
            if caller.recv(1, socket.MSG_PEEK):  # a liveness probe needs no thread
                thread = threading.Thread(target=self._converse, args=(caller,), daemon=True)
                thread.name = "actc-answer"
                thread.start()
                self._threads.append(thread)
                return
        caller.close()

    def _converse(self, caller: socket.socket) -> None:
        control = ControlConnection(caller, _STRANGER_SECONDS, lambda: self.is_open)
        with control, contextlib.suppress(OSError):
            origin = control.far_end
            try:
                request = control.answer(self.key)
            except SecretError:
                if origin not in self._refused:
                    self._refused.add(origin)
                    logger.warning("Turned away a process at %s: ACTC_SECRET differs.", origin)
                return
            self._admitted.add(caller)
            try:
                self._answer(control, request)
            finally:
                self._admitted.remove(caller)

    def close(self) -> None:
        self.is_open = False
        with contextlib.suppress(OSError):  # wakes the thread at once, on some systems
            self._socket.shutdown(socket.SHUT_RDWR)
        deadline = time.monotonic() + 1.0
        for thread in (self._thread, *self._threads):
            if thread is not threading.current_thread():
                thread.join(max(deadline - time.monotonic(), 0))


def _forget_in_a_child() -> None:
    """A forked data loader would keep the listener of a dead agent open."""
    for listener in _listeners:
        listener._socket.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_a_child)


class LivenessProbe:
    """Connects to a listener now and then, without blocking, to see if its process has ended."""

    def __init__(self, address: Address, source: str | None, first_in: float) -> None:
        self._address, self._source = address, source
        self._due = self._answered_at = time.monotonic() + first_in
        self._attempt: ConnectAttempt | None = None
        self._is_gone, self._is_silent = False, False

    @property
    def silence(self) -> float:
        """The seconds since the host last answered, or 0 unless an attempt has failed since."""
        return time.monotonic() - self._answered_at if self._is_silent else 0.0

    def is_gone(self) -> bool:
        now = time.monotonic()
        if self._attempt is None and not self._is_gone and now >= self._due:
            self._attempt = ConnectAttempt(self._address, self._source)
            self._due = now + _PROBE_PATIENCE
        if self._attempt is None:
            return self._is_gone
        try:
            if not (is_answered := self._attempt.is_answered()) and now < self._due:
                return False
        except OSError as error:  # any other fault may be the network's
            is_answered = self._is_gone = isinstance(error, ConnectionRefusedError)
        self.close()
        self._due, self._is_silent = min(self._due, now + _PROBE_EVERY), not is_answered
        self._answered_at = now if is_answered else self._answered_at
        return self._is_gone

    def close(self) -> None:
        if self._attempt is not None:
            self._attempt.close()
        self._attempt = None
