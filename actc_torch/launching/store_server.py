"""The job's key-value store, which the leader serves.

Nothing is copied while all is well. Each host remembers what its own agents have read or written,
and a new leader begins with the newest of what all hosts remember. So no value that a surviving
agent has seen is lost.
"""

import time
from collections.abc import Set
from dataclasses import asdict, dataclass
from typing import Any

from .._utils.records import from_json
from ..transport.zeromq import packets
from ..transport.zeromq.messages import Conversation
from ..transport.zeromq.port import Port
from ..transport.zeromq.store import STORE_SERVICE, Request
from ..transport.zeromq.streams import Stream

_COLLECTING_SECONDS = 3.0


def port_of(term: int) -> int:
    """The number of the port at which the leader of this term serves."""
    return 2 + term % 200


@dataclass
class Entry:
    """A key's value, which is None if it has none, and when it was written."""

    key: str
    value: str | None = None
    revision: tuple[int, int] = (0, 0)  # the leader's term, and its count of writes


class Table:
    """The keys, with the operations of torch's TCPStore."""

    def __init__(self, term: int) -> None:
        self._entries: dict[str, Entry] = {}
        self._term, self._writes = term, 0

    def __getitem__(self, key: str) -> Entry:
        return self._entries.get(key) or Entry(key)

    def merge(self, entry: Entry) -> None:
        if entry.revision > self[entry.key].revision:
            self._entries[entry.key] = entry

    def _write(self, key: str, value: str | None) -> None:
        self._writes += 1
        self._entries[key] = Entry(key, value, (self._term, self._writes))

    def apply(self, request: Request) -> Any:
        """The result, which for most operations is the keys' values afterwards."""
        operation, keys, values = request.operation, request.keys, request.values
        before = self[keys[0]].value if keys else None
        if operation == "set":
            for key, value in zip(keys, values, strict=True):
                self._write(key, value)
        elif operation == "append" and values[0]:
            self._write(keys[0], (before or "") + values[0])
        elif operation == "append" and before is None:  # in a merge, any real value beats this one
            self._entries[keys[0]] = Entry(keys[0], "", self[keys[0]].revision)
        elif operation == "add":
            self._write(keys[0], str(int(before or 0) + int(values[0])))
        elif operation == "compare_set" and (before or "") == values[0]:
            self._write(keys[0], values[1])
        elif operation == "delete":
            self._write(keys[0], None)
            return before is not None
        elif operation == "count":
            held = (each.key for each in self._entries.values() if each.value is not None)
            return sum(key.startswith(keys[0]) for key in held)
        return [self[key].value for key in keys]


class StoreServer:
    """Answers each host's `StoreProxy`, whose first message lists the entries that it remembers."""

    def __init__(self, location: str, term: int) -> None:
        self._table, self._port = Table(term), Port(location, port_of(term))
        self._began, self._heard_from = time.monotonic(), set[str]()
        self._held: list[tuple[Conversation, Any]] | None = []  # until the table is whole
        self._port.serve(STORE_SERVICE, self._accept)

    def _accept(self, stream: Stream) -> None:
        proxy = Conversation(self._port, stream, lambda said: self._hear(proxy, said))

    def _hear(self, proxy: Conversation, said: Any) -> None:
        message = from_json(list[Entry] if isinstance(said, list) else Request, said)
        if self._held is None:
            self._answer(proxy, message)
            return
        self._held.append((proxy, message))
        if isinstance(message, list):
            self._heard_from.add(packets.host_of(proxy.stream.peer))
            for entry in message:
                self._table.merge(entry)

    def _answer(self, proxy: Conversation, message: Any) -> None:
        if isinstance(message, list):
            proxy.post([asdict(self._table[entry.key]) for entry in message])
            return
        try:
            result = self._table.apply(message)
            durable = message.keys * (message.patience is not None and isinstance(result, list))
            proxy.post({"result": result, "revisions": [self._table[k].revision for k in durable]})
        except (ValueError, LookupError, OSError) as error:
            proxy.post({"error": f"The store cannot {message.operation} {message.keys}: {error}."})

    def open_once_heard(self, hosts: Set[str]) -> None:
        """Begin to answer when these hosts have sent what they remember, or have had time to."""
        with self._port.changed:
            is_late = time.monotonic() - self._began > _COLLECTING_SECONDS
            if self._held is not None and (hosts <= self._heard_from or is_late):
                held, self._held = self._held, None
                for proxy, message in held:
                    self._answer(proxy, message)

    def close(self) -> None:
        self._port.close()
