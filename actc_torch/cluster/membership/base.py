"""How agents find each other, whatever they do about failures.

Time is cut into epochs, each with a roster and links of its own, so a message can never cross from
one to the next. To begin one, every agent checks in at the store.
"""

import logging
import time
from abc import ABC, abstractmethod
from datetime import timedelta
from typing import Any

from ...errors import ACTCError, MismatchError
from ...transport import addresses, farewells, secret
from ...transport.control import ControlConnection
from ...transport.gloo import connection, groups
from ...transport.gloo.pool import ConnectionPool, Contacts
from ...transport.listener import Listener
from ..process_group import ProcessGroup
from ..rendezvous import Position, Site
from .heartbeat import Heartbeat
from .roster import Roster

logger = logging.getLogger(__name__)

_FIRST_REMINDER, _FOREVER = 15.0, 2e6  # seconds


class Membership(ABC):
    has_heartbeats: bool
    #: What it raises when the agents cannot meet.
    _error: type[ACTCError]
    #: Timeouts for which the store may be out of reach.
    _store_patience: int

    def __init__(self, site: Site, timeout: float) -> None:
        self._site, self._timeout = site, timeout
        self.limit = timedelta(seconds=min(max(4 * timeout, 60), _FOREVER))
        self.mesh = ProcessGroup(site.agent, [site.agent])
        self._key = secret.own_key()
        self._door: Listener | None = None
        self._heartbeat: Heartbeat | None = None

    @property
    def _heart(self) -> Heartbeat:
        assert self._heartbeat is not None
        return self._heartbeat

    @abstractmethod
    def watch(self, peer: int | None, what: str, waited: float) -> None: ...

    @abstractmethod
    def set_stepping(self, stepping: bool) -> None: ...

    @abstractmethod
    def poll(self) -> None:
        """Raise PeerError if the agents have to regroup before this round."""

    @abstractmethod
    def _absence(self, absent: list[int]) -> str: ...

    def _open_door(self) -> None:
        site = self._site
        try:
            self._position: Position = site.locate(self._store_patience * self._timeout)
            self._door = Listener(self._position.listens_on, 0, self._key, self._answer, self._tend)
        except OSError as error:
            raise self._error(f"Agent {site.agent} could not connect. {error}") from None
        door = self._position.listens_on, self._door.port
        self._heartbeat = Heartbeat(site, self._timeout, self._key, door, self.has_heartbeats)

    def _answer(self, line: ControlConnection, request: dict[str, Any]) -> None:
        """In a thread of the door's."""
        line.allow(self._timeout)
        # The caller may have seen the roster first.
        while not (board := self.mesh.switchboard) or board.contacts.epoch != request.get("epoch"):
            line.listen(0.01)
        if "link" not in request:
            line.send(self.mesh.held_up_by())
        elif board.is_open:
            board.take_call(request["link"], line)

    def _tend(self) -> None:
        self.mesh.tend()
        connection.tend_the_lingering()

    def _check_in(self) -> Roster:
        """Wait for a roster that has this agent."""
        heart, beat, agent = self._heart, self._heart.beat, self._site.agent
        start = hopeful_at = time.monotonic()
        absent, reminder = set(range(self._site.agents)) - {agent}, _FIRST_REMINDER
        try:
            while True:
                roster, notice, now = heart.roster, heart.notice, time.monotonic()
                is_invited = roster.epoch != heart.epoch and roster.holds(agent, beat.process)
                if (is_invited or notice.running) and roster.system not in ("", beat.system):
                    raise MismatchError(groups.mixed_systems(roster.system, beat.system))
                if is_invited:
                    heart.epoch = roster.epoch
                    return roster
                if beat.ready != roster.epoch:
                    self._consider(roster)
                    beat.ready, hopeful_at = roster.epoch, time.monotonic()
                    heart.hurry()
                self._check_store(now - start)
                absent.intersection_update(absent if notice.absent is None else notice.absent)
                if notice.absent is None or now - heart.last_contact > 3 * max(beat.interval, 1):
                    hopeful_at = now
                elif now - hopeful_at > self._timeout:
                    raise self._error(self._absence(sorted(absent) or notice.absent))
                elif now - hopeful_at > reminder and agent == self._first_present(notice.absent):
                    reminder *= 2
                    logger.warning("Waiting for agents %s to start.", notice.absent)
                time.sleep(min(0.002 + (now - start) / 50, 0.05))
        finally:
            beat.ready = None

    def _first_present(self, absent: list[int]) -> int:
        return min(set(range(self._site.agents)) - set(absent), default=0)

    def _consider(self, roster: Roster) -> None:  # noqa: B027
        """A roster without this agent, before it asks to be in the next."""

    def _check_store(self, waited: float) -> None:
        if self._heart.failure is not None:
            raise self._heart.failure
        silent = time.monotonic() - self._heart.last_contact
        if min(waited, silent) > self._store_patience * self._timeout:
            raise self._error(
                f"Agent {self._site.agent} needs the store of {self._site.where} to find the "
                f"other agents, and it has not answered for {silent:.0f} s. This agent is cut "
                "off, or the store is down. Start it with `actc store`, then restart the agents; "
                "they resume from their last checkpoint."
            )

    def _patience_with(self, peer: int) -> float:
        return self._timeout

    def _enter(self, roster: Roster) -> None:
        """Open the links that the collectives need."""
        agent, position = self._site.agent, self._position
        doors = {
            member: (host or position.store_host, port)
            for member, (host, port) in zip(roster.members, roster.doors, strict=True)
        }
        contacts = Contacts(roster.epoch, doors, self._key, position.chosen, self._patience_with)
        self.mesh = ProcessGroup(
            agent, roster.members, ConnectionPool(agent, contacts), self, self.mesh.meter
        )
        self.mesh.connect()
        if roster.fresh:
            remote = (host for host, _ in doors.values() if not addresses.is_loopback(host))
            self._site.start_default_group(roster.epoch, next(remote, None))

    def close(self, seconds: float, round_: int, error: BaseException | None = None) -> None:
        """Tell the peers that this agent leaves before that round, and of the error if any."""
        try:
            self.mesh.close(farewells.farewell(self._site.agent, round_, error), seconds)
        finally:
            if self._door is not None:
                self._door.close()
            if self._heartbeat is not None:
                self._heartbeat.stop(min(max(seconds, 2.0), 10.0))
