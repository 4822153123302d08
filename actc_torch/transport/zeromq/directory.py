"""What a host knows of the others: the records that they publish, and the route to each.

A host sends its records to the hosts that it is linked to. They pass them on to those that have no
link to it. A route has at most one relay, so a packet can never circle.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..._utils.records import from_json
from ..addresses import Address
from . import packets
from .links import Link
from .packets import CONTROL, Kind

_CONTACT = "contact"
_MOST_HOSTS, _MOST_RECORDS = 1024, 8


@dataclass
class Contact:
    """The record in which a host says where to dial it, and whom it is linked to."""

    addresses: list[tuple[str, int]] = field(default_factory=list)
    linked: list[str] = field(default_factory=list)
    ended: list[str] = field(default_factory=list)


@dataclass
class _Record:
    """One named value that a host has published."""

    host: str
    name: str
    version: int
    value: Any


class Peer(NamedTuple):
    """Another host that this one can reach."""

    relay: str  # the host in between, if there is one
    far_end: str  # its IP address, as this host sees it or else as it says itself
    contact: Contact
    records: Mapping[str, Any]
    is_tunnelled: bool = False  # its link passes through `actc relay`


class View(NamedTuple):
    """The other hosts at one moment. It never changes, so any thread may read it."""

    peers: Mapping[str, Peer] = {}
    ended: frozenset[str] = frozenset()


class Directory:
    """The newest records of every host. Only the router's thread uses it."""

    def __init__(self, host: str) -> None:
        self.view = View()
        self._host, self._is_changed = host, False
        self._records: dict[str, dict[str, _Record]] = {host: {}}
        self._contacts: dict[str, Contact] = {}
        self._links: Mapping[str, Link] = {}

    def publish(self, name: str, value: Any) -> None:
        own = self._records[self._host]
        if name not in own or own[name].value != value:
            version = own[name].version + 1 if name in own else 1
            own[name], self._is_changed = _Record(self._host, name, version, value), True

    def hear(self, said: Any) -> None:
        """Take in another host's record. Raises one of `packets.MALFORMED`."""
        record = from_json(_Record, said)
        packets.check_host(record.host)
        if record.host == self._host:
            return
        known = self._records.setdefault(record.host, {})
        if record.name in known and known[record.name].version >= record.version:
            return
        if record.name == _CONTACT:
            self._contacts[record.host] = from_json(Contact, record.value)
        if record.name in known or len(known) < _MOST_RECORDS:
            known[record.name], self._is_changed = record, True
        if len(self._records) > _MOST_HOSTS:
            absent = (h for h in self._records if h != self._host and h not in self.view.peers)
            self._contacts.pop(oldest := next(absent, record.host), None)
            del self._records[oldest]

    def update(self, links: Mapping[str, Link], addresses: list[Address], ended: list[str]) -> bool:
        """Bring the view and the linked hosts up to date. True if anything has changed."""
        self.publish(_CONTACT, vars(Contact(addresses, sorted(links), ended)))
        if not self._is_changed and links == self._links:
            return False
        self._is_changed, self._links = False, dict(links)
        for link in links.values():
            self._send_news(link)
        self.view = self._make_view(ended)
        return True

    def _contact(self, host: str) -> Contact:
        return self._contacts.get(host) or Contact()

    def _send_news(self, link: Link) -> None:
        others = (h for h in self._links if h != link.host and h in self._contacts)
        for host in [self._host, *(h for h in others if link.host not in self._contact(h).linked)]:
            for name, record in self._records[host].items():
                if link.sent.get((host, name), 0) < record.version:
                    link.sent[host, name] = record.version
                    link.send(CONTROL, packets.with_json(Kind.RECORD, vars(record)))

    def _make_view(self, ended: list[str]) -> View:
        relays: dict[str, str] = {}
        for relay in sorted(self._links):
            relays |= dict.fromkeys(self._contact(relay).linked, relay)
        relays |= dict.fromkeys(self._links, "")
        relays.pop(self._host, None)
        peers = {}
        for host, relay in relays.items():
            contact, records = self._contact(host), self._records.get(host, {})
            stated = contact.addresses[0][0] if contact.addresses else ""
            is_tunnelled = not relay and self._links[host].is_tunnelled
            far_end = stated if relay or is_tunnelled else self._links[host].far_end
            values = {name: record.value for name, record in records.items()}
            peers[host] = Peer(relay, far_end, contact, values, is_tunnelled)
        heard = (host for link in self._links for host in self._contact(link).ended)
        return View(peers, frozenset({*ended, *heard} - {*peers, self._host}))
