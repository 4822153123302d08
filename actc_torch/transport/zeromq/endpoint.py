"""The port at which other agents reach this one, through the routers of their hosts."""

import contextlib
import os
import threading
from collections.abc import Callable
from typing import Any

import torch.distributed as dist

from ..addresses import Address
from ..base import Contacts, Endpoint, Reply, Transport
from . import packets, redirection
from .messages import Conversation
from .packets import BULK
from .port import ROUTER_VARIABLE, Port
from .streams import Stream
from .transport import AWAITED, ZeroMQTransport

_REQUESTS = 2  # a service
_MOST_REQUESTS = 2048  # each peer keeps one open for its mail


class ZeroMQEndpoint(Endpoint):
    """Answers peers in threads of its own, whatever the training thread is doing."""

    advice = (
        "Any two hosts need a link, or a third host that both reach. Run `actc doctor` on each "
        "host to see what is in the way."
    )

    def __init__(self, agent: int, timeout: float) -> None:
        self._agent, self._timeout = agent, timeout
        self._port_if_any: Port | None = None
        self._transport: ZeroMQTransport | None = None
        self._answer_request: Callable[[Any], Reply] | None = None
        self._threads: list[threading.Thread] = []

    @property
    def _port(self) -> Port:
        assert self._port_if_any is not None
        return self._port_if_any

    @property
    def platform(self) -> str:
        return f"ZeroMQ, wire format {packets.WIRE_VERSION}"

    def explain_mismatch(self, platform: str) -> str:
        return (
            f"One agent uses {platform}, and another {self.platform}. Install the same version of "
            "actc_torch on every host."
        )

    def listen(self, host: str, source: str | None) -> Address:
        self._port_if_any = port = Port(os.environ[ROUTER_VARIABLE])
        port.serve(AWAITED, self._accept_question)
        port.serve(_REQUESTS, self._accept_request)
        return port.address

    def open(self, contacts: Contacts) -> Transport:
        self._transport = ZeroMQTransport(self._port, self._agent, contacts)
        return self._transport

    def is_cut_off(self, address: Address) -> bool:
        return address[0] in self._port.lost

    def is_relayed(self, address: Address) -> bool:
        return address[0] in self._port.relayed

    def serve(self, answer: Callable[[Any], Reply]) -> None:
        self._answer_request = answer

    def request(self, address: Address, value: Any, seconds: float) -> Reply:
        with contextlib.closing(Conversation.begin(self._port, address, _REQUESTS, BULK)) as asking:
            asking.post(value)
            # A JSON item travels in a list, so that an empty one can mark the end.
            while (item := asking.receive(seconds)) != []:
                yield item if isinstance(item, bytes) else item[0]

    def _accept_question(self, stream: Stream) -> None:
        def answer(epoch: Any) -> None:
            now = self._transport
            asked.post(now.held_up_by() if now and now.contacts.epoch == epoch else None)

        asked = Conversation(self._port, stream, answer)

    def _accept_request(self, stream: Stream) -> None:
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        if len(self._threads) >= _MOST_REQUESTS:
            stream.close()
            return
        asked = Conversation(self._port, stream)
        self._threads.append(thread := threading.Thread(target=self._answer, args=(asked,)))
        thread.name, thread.daemon = "actc-answer", True
        thread.start()

    def _answer(self, asked: Conversation) -> None:
        with contextlib.suppress(OSError, *packets.MALFORMED), contextlib.closing(asked):
            request = asked.receive(self._timeout)
            if self._answer_request is not None:
                with contextlib.closing(self._answer_request(request)) as reply:
                    for item in reply:
                        asked.send(item if isinstance(item, bytes) else [item], self._timeout)
            asked.post([])
            asked.receive(self._timeout)  # until the other end has it all, and hangs up

    def start_default_group(
        self, store: dist.Store, rank: int, world_size: int, members: list[Address]
    ) -> None:
        redirection.start_default_group(store, rank, world_size)

    def close(self) -> None:
        if self._port_if_any is not None:
            self._port.close()
            for thread in self._threads:
                if thread is not threading.current_thread():
                    thread.join(1.0)
