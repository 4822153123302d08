"""Reading the records that other hosts publish, each once, and leaving out the malformed ones."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from .._utils.records import from_json
from ..transport.zeromq.directory import View

T = TypeVar("T")


class Published(Generic[T]):
    """The records with one name."""

    def __init__(self, name: str, kind: type[T], warn: Callable[[str], None]) -> None:
        self._name, self._kind, self._warn = name, kind, warn
        self._read: dict[str, tuple[Any, T | None]] = {}  # by host: the JSON, and what it means

    def by_host(self, view: View) -> dict[str, T]:
        before, self._read = self._read, {}
        for host, peer in view.peers.items():
            said = peer.records.get(self._name)
            is_known = host in before and before[host][0] is said
            self._read[host] = before[host] if is_known else (said, self._parse(said, peer.far_end))
        return {host: value for host, (_, value) in self._read.items() if value is not None}

    def _parse(self, said: Any, origin: str) -> T | None:
        try:
            return None if said is None else from_json(self._kind, said)
        except TypeError:
            self._warn(f"Dropped a malformed message from {origin}.")
            return None
