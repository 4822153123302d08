"""A port at which a process can be asked things, whatever its main thread is doing.

Agents arrange each gloo connection here. That keeps the store out of it, shows which of this host's
addresses the peer can reach, and lets in only those with the secret. A door that refuses also says
that its process has ended, which gloo's libuv transport does not.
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

from . import addresses
from .addresses import Address
from .control import ControlConnection, Knock, SecretError

logger = logging.getLogger(__name__)

_TICK_SECONDS = 0.1
_STRANGER_SECONDS = 30.0  # for a caller to show that it has the secret
_MOST_CALLERS = 256
_KNOCK_EVERY = 1.0  # seconds

_doors: "weakref.WeakSet[Listener]" = weakref.WeakSet()


class Listener:
    """`answer` gets each caller's line and request, in a thread of its own. `tick` runs ten times
    a second. With no `host` it listens on every address."""

    def __init__(
        self,
        host: str,
        port: int,
        key: str,
        answer: Callable[[ControlConnection, Any], None],
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        both = not host and socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if both else addresses.family_of(host)
        self._listener = socket.create_server(
            (host, port), family=family, backlog=_MOST_CALLERS, dualstack_ipv6=both
        )
        self._listener.setblocking(False)
        self.port: int = self._listener.getsockname()[1]
        self.is_open = True
        self._key, self._answer, self._tick = key, answer, tick
        self._silent: dict[socket.socket, float] = {}  # callers that have said nothing, since when
        self._talks: list[threading.Thread] = []
        self._turned_away: set[str] = set()
        self._thread = threading.Thread(target=self._serve, name="actc-door", daemon=True)
        self._thread.start()
        _doors.add(self)

    def _serve(self) -> None:
        with selectors.DefaultSelector() as selector, self._listener:
            selector.register(self._listener, selectors.EVENT_READ)
            while self.is_open:
                ready = {key.fileobj for key, _ in selector.select(_TICK_SECONDS)}
                self._talks = [talk for talk in self._talks if talk.is_alive()]
                if self._listener in ready:
                    self._accept(selector)
                for caller, since in list(self._silent.items()):
                    if caller in ready or time.monotonic() - since > _STRANGER_SECONDS:
                        selector.unregister(caller)
                        del self._silent[caller]
                        self._let_in(caller)
                self._tick()
            for caller in self._silent:
                caller.close()

    def _accept(self, selector: selectors.BaseSelector) -> None:
        try:
            caller = self._listener.accept()[0]
        except OSError as error:
            time.sleep(_TICK_SECONDS * (error.errno == errno.EMFILE))  # or this would spin
            return
        if len(self._silent) + len(self._talks) >= _MOST_CALLERS:
            caller.close()
            return
        caller.setblocking(False)
        self._silent[caller] = time.monotonic()
        selector.register(caller, selectors.EVENT_READ)

    def _let_in(self, caller: socket.socket) -> None:
        with contextlib.suppress(OSError):
            if caller.recv(1, socket.MSG_PEEK):  # a mere knock needs no thread
                talk = threading.Thread(target=self._talk, args=(caller,), daemon=True)
                talk.name = "actc-answer"
                talk.start()
                self._talks.append(talk)
                return
        caller.close()

    def _talk(self, caller: socket.socket) -> None:
        line = ControlConnection(caller, _STRANGER_SECONDS, lambda: self.is_open)
        with line, contextlib.suppress(OSError):
            origin = line.far_end
            try:
                request = line.answer(self._key)
            except SecretError:
                if origin not in self._turned_away:
                    self._turned_away.add(origin)
                    logger.warning("Turned away a process at %s: ACTC_SECRET differs.", origin)
                return
            self._answer(line, request)

    def close(self) -> None:
        self.is_open = False
        with contextlib.suppress(OSError):  # wakes the thread at once, on some systems
            self._listener.shutdown(socket.SHUT_RDWR)
        deadline = time.monotonic() + 1.0
        for thread in (self._thread, *self._talks):
            if thread is not threading.current_thread():
                thread.join(max(deadline - time.monotonic(), 0))


def _forget_in_a_child() -> None:
    """A forked data loader would keep the door of a dead agent open."""
    for door in _doors:
        door._listener.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_a_child)


class Lookout:
    """Knocks at a door now and then, without ever blocking."""

    def __init__(self, address: Address, source: str | None, first_in: float) -> None:
        self._address, self._source = address, source
        self._due = time.monotonic() + first_in
        self._knock: Knock | None = None
        self._is_gone = False

    def finds_it_gone(self) -> bool:
        if self._knock is None and not self._is_gone and time.monotonic() >= self._due:
            self._knock = Knock(self._address, self._source)
        try:
            if self._knock is None or not self._knock.is_answered():
                return self._is_gone
        except OSError as error:  # any other fault may be the network's
            self._is_gone = isinstance(error, ConnectionRefusedError)
        self.close()
        self._due = time.monotonic() + _KNOCK_EVERY
        return self._is_gone

    def close(self) -> None:
        if self._knock is not None:
            self._knock.close()
        self._knock = None
