"""This host's side of the store: it passes its agents' calls to the leader, whoever that is."""

from collections import deque
from dataclasses import asdict
from typing import Any

from .._utils.records import from_json
from ..transport.addresses import Address
from ..transport.zeromq import packets
from ..transport.zeromq.messages import Conversation
from ..transport.zeromq.port import Port
from ..transport.zeromq.store import LAUNCHER_PORT, STORE_SERVICE, Request
from ..transport.zeromq.streams import Stream
from .store_server import Entry

_DEFAULT_PATIENCE = 10.0  # seconds


class StoreProxy:
    """Remembers the entries that pass through it, for the next leader. Calls wait for a leader."""

    def __init__(self, location: str) -> None:
        #: The seconds for which this host's agents wait for a peer.
        self.patience = _DEFAULT_PATIENCE
        self._port = Port(location, LAUNCHER_PORT)
        self._remembered: dict[str, Entry] = {}
        self._calls: deque[tuple[Conversation, Request]] = deque()  # that have no reply yet
        self._address: Address | None = None
        self._server: Conversation | None = None
        self._port.serve(STORE_SERVICE, self._accept)

    def _accept(self, stream: Stream) -> None:
        if packets.host_of(stream.peer) != self._port.address[0]:
            stream.close()
            return
        agent = Conversation(self._port, stream, lambda said: self._take_call(agent, said))

    def _take_call(self, agent: Conversation, said: Any) -> None:
        request = from_json(Request, said)
        self.patience = request.patience or self.patience
        self._calls.append((agent, request))
        if self._server is not None:
            self._server.post(said)

    def follow(self, address: Address | None) -> None:
        """Use the server at this address. Call it again and again."""
        with self._port.changed:
            if self._server and (address != self._address or not self._server.stream.is_open):
                self._server.close()
                self._server = None
                self._fail_what_cannot_be_repeated()
            if self._server is None and address is not None:
                self._address = address
                self._server = Conversation.begin(
                    self._port, address, STORE_SERVICE, packets.CONTROL, self._take_reply
                )
                self._server.post([*map(asdict, self._remembered.values())])
                self._calls = deque(call for call in self._calls if call[0].stream.is_open)
                for _, request in self._calls:
                    self._server.post(asdict(request))

    def _fail_what_cannot_be_repeated(self) -> None:
        for agent, request in list(self._calls):
            if request.operation in ("add", "append") and any(request.values):
                self._calls.remove((agent, request))
                agent.post({"error": "The host that served the store was lost during this call."})

    def _take_reply(self, said: Any) -> None:
        if isinstance(said, list):  # the leader's entries, in place of those remembered
            self._remembered = {entry.key: entry for entry in from_json(list[Entry], said)}
            return
        agent, request = self._calls.popleft()
        if request.operation == "delete":
            self._remembered.pop(request.keys[0], None)
        for place, revision in enumerate(said.get("revisions", ())):
            key = request.keys[place]
            self._remembered[key] = Entry(key, said["result"][place], tuple(revision))
        agent.post(said)

    def close(self) -> None:
        self._port.close()
