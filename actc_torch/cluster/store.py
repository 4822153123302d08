"""A client of torch's key-value store for one job, which signs what it writes with the secret."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch.distributed as dist

from ..transport import secret

_ADVERTISED = "running"
_NEVER = "?"


class Entry(NamedTuple):
    """The bytes under one key, and their value, which is None unless they are rightly signed."""

    raw: bytes = b""
    value: Any = None


class StoreClient:
    """Reads and writes JSON values under the keys of one job and one secret."""

    def __init__(self, store: dist.Store, key: str) -> None:
        self._store: Any = store  # torch's stubs lack some of its calls
        self._key = key
        # Each secret has its own keys, so a process with a wrong one disturbs nobody.
        self._namespace = secret.signature(key, "corner")[:12]
        self._existing: set[str] = set()
        self._foreign = b""

    def _full(self, name: str) -> str:
        return f"{self._namespace}/{name}"

    def _entry(self, name: str, raw: bytes) -> Entry:
        try:
            return Entry(raw, secret.unseal(self._key, name, raw))
        except ValueError:
            return Entry(raw)

    def read(self, names: Sequence[str]) -> list[Entry]:
        for name in names:
            if name not in self._existing:  # reading it would block; this costs no round trip
                self._store.append(self._full(name), "")
                self._existing.add(name)
        raws = self._store.multi_get([self._full(name) for name in names])
        return [self._entry(name, raw) for name, raw in zip(names, raws, strict=True)]

    def forget_keys(self) -> None:
        """Stop assuming that the keys which were read before still exist."""
        self._existing.clear()

    def write(self, name: str, value: object) -> None:
        self._store.set(self._full(name), secret.seal(self._key, name, value))

    def replace(self, name: str, seen: Entry, value: object) -> Entry:
        """Compare and set: write unless the entry differs from `seen`. Returns what is there."""
        sealed = secret.seal(self._key, name, value)
        raw = self._store.compare_set(self._full(name), seen.raw, sealed)
        if raw == seen.raw != sealed:  # the store's way to say that there is no such key
            self.forget_keys()
            raw = self._store.compare_set(self._full(name), "", sealed)
        return self._entry(name, raw)

    def count(self, name: str, reset: bool = False) -> int:
        if reset:
            self._store.set(self._full(name), "0")
            return 0
        return self._store.add(self._full(name), 1)

    def advertise(self, name: str) -> None:
        """Show those with another secret an entry that changes while this run lives."""
        self._store.set(_ADVERTISED, self._full(name))

    def shows_a_foreign_run(self) -> bool:
        """Whether a run with another secret has shown life since this was last asked."""
        key = self._peek(_ADVERTISED).decode("ascii", "ignore")
        is_foreign = key != _NEVER and not key.startswith(self._namespace)
        before, self._foreign = self._foreign, self._peek(key) if is_foreign else b""
        return len(before) > 1 and len(self._foreign) > 1 and before != self._foreign

    def _peek(self, key: str) -> bytes:
        return self._store.compare_set(key, _NEVER, _NEVER)

    def clear(self, names: Sequence[str]) -> None:
        with contextlib.suppress(RuntimeError):  # not every store can delete
            for key in [_ADVERTISED, *map(self._full, names)]:
                self._store.delete_key(key)
