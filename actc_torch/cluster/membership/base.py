"""How agents find each other and form a process group, whatever they do about failures.

Time is cut into epochs, each with a roster of its members and with connections of its own. To
begin an epoch, every agent checks in at the store.
"""

import contextlib
import logging
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...errors import ACTCError, MismatchError
from ...transport import addresses, farewells, make_endpoint, secret
from ...transport.addresses import Address
from ...transport.base import Contacts, Reply, Transport
from ..heartbeats.failure_detector import Patience
from ..heartbeats.heartbeat import START_SECONDS, Heartbeat, StorePolicy
from ..heartbeats.roster import Beat, Roster
from ..mailbox import Mailbox
from ..peers import Network
from ..process_group import ProcessGroup
from ..rendezvous import Rendezvous
from ..watchdog import Watchdog

logger = logging.getLogger(__name__)

#: Names the file that tells `actc launch` that an agent has started. Its suffix is the mode.
JOINED_VARIABLE = "ACTC_JOINED"
_FIRST_REMINDER = 15.0  # seconds


class Membership(ABC):
    """One agent's part in the job: its endpoint, its heartbeat, and the current process group."""

    _policy: StorePolicy
    #: Set it before connecting. Agents of different paces never enter one epoch.
    pace: str = "common"

    def __init__(self, rendezvous: Rendezvous, timeout: float) -> None:
        self._rendezvous, self._timeout = rendezvous, timeout
        #: The count is that with which the job starts. Later agents may have higher ranks.
        self.agent, self.agents = rendezvous.agent, rendezvous.founders
        self.group = ProcessGroup(self.agent, [self.agent])
        self.endpoint = make_endpoint(self.agent, timeout)
        self.mailbox = Mailbox(self.agent, timeout, self.request)
        #: What answers a `request`, by what it "asks". All others go to the answer of `serve`.
        self.services: dict[str, Callable[[Any], Reply]] = {"mail": self.mailbox.answer}
        self._patience = Patience(timeout, self._is_cut_off)
        self._transport: Transport | None = None
        self._heartbeat_if_any: Heartbeat | None = None

    @property
    def _heartbeat(self) -> Heartbeat:
        assert self._heartbeat_if_any is not None
        return self._heartbeat_if_any

    def note_start(self) -> None:
        """The agents have started to train, with this one among them."""
        self._heartbeat.has_started = True
        if mark := os.environ.get(JOINED_VARIABLE):
            with contextlib.suppress(OSError):  # an empty file fits on a full disk
                Path(f"{mark}.{'continue' if self._policy.is_vital else 'raise'}").touch()

    def set_stepping(self, stepping: bool) -> None:  # noqa: B027
        """Say whether this agent is in a step, which is when a newcomer can be let in."""

    def poll(self) -> None:  # noqa: B027
        """Raise PeerError if the agents have to regroup before this round."""

    def request(self, member: int, value: Any, seconds: float) -> Reply:
        """Ask a member, apart from any epoch. Raises OSError as `Endpoint.request` does."""
        roster = self._heartbeat.roster
        if member not in roster.members:
            raise ConnectionError(f"agent {member} has left the job")
        process = roster.processes[roster.members.index(member)]
        reply = self.endpoint.request(self._addresses_in(roster)[member], [process, value], seconds)
        with contextlib.closing(reply):
            for item in reply:
                if isinstance(item, bytes):
                    self._patience.note_data(member)
                yield item

    def is_relayed(self, member: int) -> bool:
        """Whether a third host of the job forwards what that member sends to this agent."""
        roster = self._heartbeat.roster
        address = dict(zip(roster.members, roster.addresses, strict=True)).get(member)
        return address is not None and self.endpoint.is_relayed(address)

    def _is_cut_off(self, member: int) -> bool:
        roster = self._heartbeat_if_any.roster if self._heartbeat_if_any else Roster()
        return member in roster.members and self.endpoint.is_cut_off(
            roster.addresses[roster.members.index(member)]
        )

    def serve(self, answer: Callable[[Any], Reply]) -> None:
        """Answer each `request` that names this process, as only this job's roster does."""

        def answer_if_named(request: Any) -> Reply:
            if request[0] == self._heartbeat.beat.process:
                yield from self.services.get(request[1]["asks"], answer)(request[1])

        self.endpoint.serve(answer_if_named)

    @abstractmethod
    def _make_watchdog(self) -> Watchdog: ...

    @abstractmethod
    def _explain_absence(self, absent: list[int]) -> str: ...

    def _error(self, message: str) -> ACTCError:
        return self._policy.error(message)

    def _listen(self) -> None:
        """Open this agent's endpoint, and begin to publish its address."""
        try:
            seconds = self._policy.timeouts * self._timeout
            self._route = self._rendezvous.find_route(seconds, admits_later=self._policy.is_vital)
            address = self.endpoint.listen(self._route.listens_on, self._route.chosen)
        except OSError as error:
            raise self._error(f"Agent {self.agent} could not connect. {error}") from None
        beat = Beat(address=address, platform=self.endpoint.platform, pace=self.pace)
        self._heartbeat_if_any = Heartbeat(self._rendezvous, self._patience, beat, self._policy)

    def _check_in(self) -> Roster:
        """Wait for a roster that has this agent."""
        heart, beat, agent = self._heartbeat, self._heartbeat.beat, self.agent
        start = hopeful_at = time.monotonic()
        absent, reminder = set(range(self.agents)) - {agent}, _FIRST_REMINDER
        is_launched = self._rendezvous.has_launcher and heart.epoch is None
        patience = max(self._timeout, START_SECONDS * is_launched)  # all have been started
        try:
            while True:
                roster, notice, now = heart.roster, heart.notice, time.monotonic()
                is_invited = roster.epoch != heart.epoch and roster.holds(agent, beat.process)
                if is_invited or notice.running:
                    self._check_fit(roster)
                if is_invited:
                    heart.epoch = roster.epoch
                    return roster
                if beat.ready != roster.epoch:
                    self._before_applying(roster)
                    beat.ready, hopeful_at = roster.epoch, time.monotonic()
                    heart.hurry()
                self._while_checking_in()
                heart.check_store(now - start)
                absent.intersection_update(absent if notice.absent is None else notice.absent)
                if notice.absent is None or now - heart.last_contact > 3 * max(beat.interval, 1):
                    hopeful_at = now
                elif now - hopeful_at > patience:
                    raise self._error(self._explain_absence(sorted(absent) or notice.absent))
                elif now - hopeful_at > reminder and agent == self._first_present(notice.absent):
                    reminder *= 2
                    logger.warning("Waiting for agents %s to start.", notice.absent)
                time.sleep(min(0.002 + (now - start) / 50, 0.05))
        finally:
            beat.ready = None

    def _check_fit(self, roster: Roster) -> None:
        if roster.platform not in ("", self._heartbeat.beat.platform):
            raise MismatchError(self.endpoint.explain_mismatch(roster.platform))
        if other := next((pace for pace in roster.paces if pace != self.pace), None):
            who = "the job" if len(roster.paces) == 1 else "another agent"
            raise MismatchError(
                f'Agent {self.agent} has pace="{self.pace}", and {who} has pace="{other}". Give '
                "all agents the same pace."
            )

    def _first_present(self, absent: list[int]) -> int:
        return min(set(range(self.agents)) - set(absent), default=0)

    def _before_applying(self, roster: Roster) -> None:  # noqa: B027
        """This agent has seen a roster without it, and is about to ask for a place in the next."""

    def _while_checking_in(self) -> None:  # noqa: B027
        """It is called many times a second."""

    def _addresses_in(self, roster: Roster) -> dict[int, Address]:
        return {
            member: (host or self._route.store_host, port)
            for member, (host, port) in zip(roster.members, roster.addresses, strict=True)
        }

    def _patience_with(self, peer: int) -> float:
        """The seconds that connecting to this peer may take."""
        return self._timeout

    def _enter(self, roster: Roster) -> None:
        """Begin the roster's epoch, and open the connections that the collectives need."""
        reachable_at = self._addresses_in(roster)
        patience = {member: self._patience_with(member) for member in roster.members}
        contacts = Contacts(roster.epoch, reachable_at, patience, not self._policy.is_vital)
        self._transport = self.endpoint.open(contacts)
        network = Network(self._transport, self._make_watchdog(), self.endpoint.advice)
        self.group = ProcessGroup(
            self.agent, roster.members, network, self.group.meter, self.mailbox
        )
        self.group.connect()
        self.group.find_relayed()
        if not (self._policy.is_vital or self._rendezvous.has_launcher or secret.given()):
            self._agree_on_a_key(roster)
        if roster.fresh:
            self._start_default_group(roster.epoch, list(reachable_at.values()))

    def _agree_on_a_key(self, roster: Roster) -> None:
        """torchrun cannot hand out a secret. So a job that nobody joins later makes its own, and
        sends it over connections that are already open, and never through the store."""
        if not all(addresses.names_loopback(host) for host, _ in roster.addresses):
            first = roster.members[0]
            made = self.group.gather(secret.make() if self.agent == first else "", "connecting")
            self.endpoint.change_key(made[first])
            self.group.gather(None, "connecting")  # nobody dials until all have changed theirs

    def _start_default_group(self, token: str, members: list[Address]) -> None:
        """Give the user's code the default group that it expects under torchrun."""
        if (store := self._rendezvous.store_for_default_group(token)) is not None:
            self.endpoint.start_default_group(store, self.agent, self.agents, members)

    def close(self, seconds: float, round_: int, error: BaseException | None = None) -> None:
        """Tell the peers that this agent leaves before that round, and of the error if any."""
        deadline = time.monotonic() + seconds
        try:
            if self._transport is not None:
                self._transport.close(farewells.farewell(self.agent, round_, error), seconds)
            self.mailbox.close(deadline - time.monotonic())
        finally:
            self.endpoint.close()
            if self._heartbeat_if_any is not None:
                self._heartbeat.stop(min(max(seconds, 2.0), 10.0))
