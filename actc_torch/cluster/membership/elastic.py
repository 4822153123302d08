"""A network that agents leave and rejoin: on_failure="continue".

When an epoch breaks, every live member checks in again, and one of them draws up the next roster.
"""

import contextlib
import logging
import os
import secrets
import time
from dataclasses import replace
from pathlib import Path

from ...errors import MembershipError, PeerError
from ...transport import farewells
from ...transport.gloo.pool import CONNECT_HINT
from ..rendezvous import Site
from .base import Membership
from .roster import Roster

logger = logging.getLogger(__name__)

#: Names a file that `actc launch` looks for, to know that this agent may be restarted alone.
JOINED_VARIABLE = "ACTC_JOINED"
WHOLE_START = "A run starts only with all its agents."
_MAX_EXCLUSIONS = 4
# All agents wait while a link is tried, so one that has just failed gets less than `timeout`.
_RETRY_SECONDS = 10.0


class ElasticMembership(Membership):
    # Three timeouts are time enough for a cut link to come back.
    has_heartbeats, _error, _store_patience = True, MembershipError, 3

    def __init__(self, site: Site, timeout: float) -> None:
        super().__init__(site, timeout)
        self._has_started = False  # until then, to be left out is an error
        self._exclusions = 0
        self._suspects: dict[int, float] = {}  # seconds for the next call to each
        self._reported_wait = 0.0

    def connect(self) -> Roster:
        self._open_door()
        return self.regroup()

    def note_start(self) -> None:
        """This agent is now part of a network that trains."""
        self._has_started = True
        if mark := os.environ.get(JOINED_VARIABLE):
            with contextlib.suppress(OSError):
                Path(mark).touch()

    def set_stepping(self, stepping: bool) -> None:
        self._heart.beat.stepping = stepping

    def step_aside(self) -> None:
        """Give up this agent's place, and ask to enter as a restarted one would."""
        self._heart.beat.process = secrets.token_hex(8)

    def poll(self) -> None:
        self._check_epoch()
        heart, self._exclusions = self._heart, 0
        if heart.notice.admissible and heart.beat.stepping and heart.notice.epoch == heart.epoch:
            raise PeerError("an agent asks to rejoin")

    def _check_epoch(self) -> None:
        heart = self._heart
        if heart.failure is not None:
            raise heart.failure
        if heart.alarm.epoch == heart.epoch:
            raise PeerError(heart.alarm.reason)

    def watch(self, peer: int | None, what: str, waited: float) -> None:
        self._heart.beat.waited = waited
        if not waited:
            self._reported_wait = 0.0
            return
        self._check_epoch()
        self._check_store(waited)
        if waited > self._reported_wait + 2 * self._timeout:
            self._reported_wait = waited
            logger.warning("Waiting for agent %s in %s; every agent is alive.", peer, what)

    def regroup(self) -> Roster:
        """Leave the current epoch, if any, and enter the next one that has this agent."""
        agent, new = self._site.agent, False
        while True:
            was_running = self._heart.epoch is not None
            self._leave_epoch()
            roster = self._check_in()
            if roster.fresh and was_running:
                raise MembershipError(self._absence([]))
            new |= agent in roster.newcomers
            self._has_started |= new
            try:
                self._enter(roster)
            except PeerError as error:
                if roster.fresh:
                    raise MembershipError(_explain_failed_start(error)) from None
                continue
            return replace(roster, newcomers=[agent] if new else [])

    def _leave_epoch(self) -> None:
        heart, board = self._heart, self.mesh.switchboard
        heart.beat.unreachable = board.unreachable() if board else []
        is_stalled = heart.alarm.stalled and heart.alarm.epoch == heart.epoch
        for peer in board.links if board else ():
            self._suspects.pop(peer, None)
            if is_stalled:
                self._suspects[peer] = _RETRY_SECONDS
        for peer in heart.beat.unreachable:
            self._suspects[peer] = self._suspects.get(peer, _RETRY_SECONDS / 1.5) * 1.5
        self.mesh.close(farewells.farewell(self._site.agent, 0), 0.0)

    def _patience_with(self, peer: int) -> float:
        return min(self._suspects.get(peer, self._timeout), self._timeout)

    def _absence(self, absent: list[int]) -> str:
        site = self._site
        return (
            f"Agent {site.agent} found no running network to join: the run has finished, or "
            f"agents {absent or 'of it'} have not started. A run starts, or resumes from its "
            f"checkpoints, when all {site.agents} agents start within {self._timeout:g} s of each "
            f"other. {site.must_match}"
        )

    def _consider(self, roster: Roster) -> None:
        """Every attempt to rejoin interrupts the others, so try less and less often."""
        agent, heart = self._site.agent, self._heart
        if agent not in roster.excluded or heart.epoch is None:
            return
        self._exclusions += 1
        if self._exclusions > _MAX_EXCLUSIONS or not self._has_started:
            raise MembershipError(f"Agent {agent} cannot reach its peers. {CONNECT_HINT}")
        pause = min(self._timeout, 30.0) * 2**self._exclusions
        logger.warning("This agent cannot reach its peers. It tries again in %.0f s.", pause)
        heart.beat.ready, heart.beat.unreachable = None, []
        time.sleep(pause)


def _explain_failed_start(error: PeerError) -> str:
    if error.agent is not None:
        return f"{error} {WHOLE_START}"
    return f"The agents could not connect: {error}. {WHOLE_START} {CONNECT_HINT}"
