"""The listener at which other agents arrange their gloo connections to this one."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch.distributed as dist

from .. import secret
from ..addresses import Address, is_loopback
from ..base import Contacts, Endpoint, Reply, Transport
from ..control import ControlConnection, open_socket
from ..listener import Listener
from . import connection, environment, groups
from .pool import ConnectionPool
from .transport import GlooTransport


class GlooEndpoint(Endpoint):
    """Answers peers in threads of its own, whatever the training thread is doing."""

    advice = (
        "Under gloo, agents must be able to open TCP connections to each other, on any port. Run "
        "`actc doctor --engine gloo` on each host to see what is in the way, or use `actc launch`, "
        "which needs one port. To use another interface, set GLOO_SOCKET_IFNAME."
    )

    def __init__(self, agent: int, timeout: float) -> None:
        self._agent, self._timeout, self._key = agent, timeout, secret.own_key()
        self._source: str | None = None
        self._listener: Listener | None = None
        self._transport: GlooTransport | None = None
        self._answer_request: Callable[[Any], Reply] | None = None

    @property
    def platform(self) -> str:
        return groups.system()

    def explain_mismatch(self, platform: str) -> str:
        return groups.mixed_systems(platform, self.platform)

    def listen(self, host: str, source: str | None) -> Address:
        self._source = source
        self._listener = Listener(host, 0, self._key, self._answer, self._service)
        return host, self._listener.port

    def open(self, contacts: Contacts) -> Transport:
        pool = ConnectionPool(self._agent, contacts, self._key, self._source)
        self._transport = GlooTransport(pool, self._timeout)
        return self._transport

    def change_key(self, key: str) -> None:
        assert self._listener is not None and self._transport is not None
        self._key = self._listener.key = self._transport.pool.key = key

    def serve(self, answer: Callable[[Any], Reply]) -> None:
        self._answer_request = answer

    def request(self, address: Address, value: Any, seconds: float) -> Reply:
        opened = open_socket(address, seconds, source=self._source)
        with ControlConnection(opened, seconds) as control:
            if control.ask(self._key, {"request": value}):
                yield from control.receive_stream(seconds)

    def _answer(self, control: ControlConnection, request: dict[str, Any]) -> None:
        control.allow(self._timeout)
        if "request" in request:
            control.send(self._answer_request is not None)
            if self._answer_request is not None:
                with contextlib.closing(self._answer_request(request["request"])) as reply:
                    control.send_stream(reply, self._timeout)
            return
        # The caller may have learnt of the new epoch first.
        while not (now := self._transport) or now.pool.contacts.epoch != request.get("epoch"):
            control.poll(0.01)
        if "link" not in request:
            control.send(now.held_up_by())
        elif now.pool.is_open:
            now.pool.accept(request["link"], control)

    def _service(self) -> None:
        if self._transport is not None:
            self._transport.pool.service()
        connection.service_lingering()

    def start_default_group(
        self, store: dist.Store, rank: int, world_size: int, members: list[Address]
    ) -> None:
        remote = (host for host, _ in members if not is_loopback(host))
        environment.start_default_group(store, rank, world_size, next(remote, None))

    def close(self) -> None:
        if self._listener is not None:
            self._listener.close()
