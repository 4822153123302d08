"""Where the job's other hosts were last seen, so that a host finds them again after a restart."""

import contextlib
import json
from pathlib import Path

from .._utils.cache import cache_folder
from .._utils.hashing import fingerprint
from .._utils.records import from_json
from ..transport import secret
from ..transport.addresses import Address
from ..transport.zeromq.directory import View
from .setup import Setup

_MOST_HOSTS, _MOST_ADDRESSES = 64, 8
_Entries = list[tuple[Address, ...]]


class AddressBook:
    """A file that belongs to one command, in one folder and with one secret."""

    def __init__(self, setup: Setup) -> None:
        name = fingerprint([str(Path.cwd()), setup.name, setup.signature, setup.room.hex()])
        # Ports on loopback are soon another job's.
        self._is_kept = setup.command == "launch" and not setup.is_local
        self._path, self._entries = cache_folder() / "addresses" / name, _Entries()

    def __bool__(self) -> bool:
        return bool(self._entries)

    def recall(self) -> _Entries:
        with contextlib.suppress(OSError, ValueError, TypeError):
            saved = json.loads(self._path.read_bytes()) if self._is_kept else []
            self._entries = [*map(tuple, from_json(list[list[Address]], saved))]
        return self._entries

    def note(self, view: View) -> None:
        seen = [tuple(peer.contact.addresses[:_MOST_ADDRESSES]) for peer in view.peers.values()]
        entries = [*dict.fromkeys(filter(None, [*seen, *self._entries]))][:_MOST_HOSTS]
        if self._is_kept and {*entries} != {*self._entries}:
            self._entries = entries
            with contextlib.suppress(OSError):  # the line that was pasted still names one host
                secret.write(self._path, json.dumps(entries))

    def forget(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()
