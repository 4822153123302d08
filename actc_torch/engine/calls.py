"""Keeping the agents in step: collective calls, and regrouping after a failure."""

import contextlib
import logging
import os
import sys
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from ..cluster.membership.base import Membership
from ..cluster.membership.elastic import WHOLE_START, ElasticMembership
from ..cluster.membership.fixed import FixedMembership
from ..cluster.process_group import ProcessGroup
from ..cluster.rendezvous import find_site
from ..errors import (
    ACTCError,
    CheckpointError,
    GraphSplitError,
    MembershipError,
    MismatchError,
    PeerError,
)
from ..options import Options
from ..transport.gloo.pool import CONNECT_HINT
from . import handshake
from .handshake import Settings
from .progress import Progress

logger = logging.getLogger(__name__)

T = TypeVar("T")

STEP, JOIN = "step()", "join()"
_MAX_FRUITLESS_REGROUPINGS = 20


class Owner(Protocol):
    """What the network needs from the recursion that runs on it."""

    def agree_on_tensors(self, mesh: ProcessGroup, what: str) -> None: ...

    def settings(self) -> Settings: ...

    def disconnect(self) -> None: ...

    def restart(self, mesh: ProcessGroup, donor: int | None, adopt: bool) -> None: ...


@dataclass
class _Standing(Progress):
    """What an agent tells the others when they regroup."""

    call: str | None = None  # the one that it is in
    calls: int = 0  # collective ones that it has finished
    restarts: bool = False  # its call does a time-0 exchange of its own
    current: bool = False  # its parameters are part of the network's
    settings: Settings = field(default_factory=dict)


class Network:
    def __init__(
        self, options: Options, ranks: list[int] | None, progress: Progress, owner: Owner
    ) -> None:
        site = find_site(ranks, options.timeout)
        self.agent, self.agents = site.agent, site.agents
        self.elastic = options.on_failure == "continue" and site.agents > 1
        kind = ElasticMembership if self.elastic else FixedMembership
        self._membership: FixedMembership | ElasticMembership = kind(site, options.timeout)
        self._options, self._progress, self._owner = options, progress, owner
        #: This agent has just (re)joined, and the others wait for its first round.
        self.late = False
        self.regroupings = 0
        self.failure: BaseException | None = None
        self._current = True  # its parameters are part of the network's
        self._calls = self._fruitless = 0
        leaving = self._membership, progress, options.timeout, os.getpid()
        self.close = weakref.finalize(self, _leave, *leaving)

    @property
    def mesh(self) -> ProcessGroup:
        return self._membership.mesh

    def connect(self) -> None:
        """Meet the other agents. If they are already training, this agent ends up `late`."""
        with self._fatal():
            if isinstance(self._membership, FixedMembership):
                self._membership.connect()
                return
            roster = self._membership.connect()
            if roster.newcomers:
                self._current = False
                self._regroup(None, False, connected=True)

    def note_start(self) -> None:
        if isinstance(self._membership, ElasticMembership):
            self._membership.note_start()

    @contextlib.contextmanager
    def _fatal(self) -> Iterator[None]:
        """After an error, close the connections, so that nobody waits for this agent."""
        if self.failure is not None:
            raise ACTCError(f"This agent left the network after an error: {self.failure!r}")
        if not self.close.alive:
            raise ACTCError("This agent has closed its connections. Build a new optimizer.")
        try:
            yield
        except (GraphSplitError, CheckpointError):  # raised on every agent at the same point
            raise
        except BaseException as error:
            self.failure = error
            if isinstance(error, MismatchError):  # let the others finish finding the same
                with contextlib.suppress(ACTCError):
                    self.mesh.gather(None, "the start")
            self._owner.disconnect()
            self.close.detach()
            self._membership.close(1.0, self._progress.rounds + 1, None if self.elastic else error)
            raise

    def round(self, exchange: Callable[[], None]) -> None:
        """Run a round of `step()`. If the network breaks, regroup and run it again."""
        with self._fatal():
            self._membership.set_stepping(True)
            while True:
                try:
                    return self.attempt_round(exchange)
                except PeerError as error:
                    self._recover(error, STEP, False)

    def attempt_round(self, exchange: Callable[[], None]) -> None:
        self._membership.poll()
        if self._progress.rounds + 1 >= self._progress.resume_round and self.mesh.peers:
            exchange()
        self._progress.finish_round()
        self.late, self._fruitless = False, 0

    def collective(
        self,
        name: str,
        body: Callable[[ProcessGroup], T],
        *,
        before: Callable[[], None] = lambda: None,
        detail: str = "",
        restarts: bool = False,
    ) -> T:
        """Run `body` once all agents have called this at the same round, again if one is lost.

        `restarts` says that the body does the time-0 exchange itself.
        """
        with self._fatal():
            self._membership.set_stepping(False)
            result: Any = None
            while not self.late or name == JOIN:
                try:
                    before()
                    self._check_same_call(name, detail, restarts)
                    result = body(self.mesh)
                    # Once any agent is past this barrier, all are known to have their result.
                    self.mesh.gather(None, name)
                    self._calls += 1
                    return result
                except PeerError as error:
                    if self._recover(error, name, restarts):
                        return result
            # This agent has just joined, and the others are past this call.
            return result if restarts else body(ProcessGroup(self.agent, [self.agent]))

    def _check_same_call(self, name: str, detail: str, restarts: bool) -> None:
        unloaded = self._progress.rounds_before_load
        rounds = self._progress.rounds if unloaded is None else unloaded
        where = name if restarts else f"{name} after round {rounds}"
        calls = self.mesh.gather([where, detail], name)
        if handshake.differ(places := {agent: call[0] for agent, call in calls.items()}):
            raise _out_of_step(places)
        if handshake.differ(details := {agent: call[1] for agent, call in calls.items()}):
            raise MismatchError(
                f"{name} was given different things: {handshake.by_value(details)}."
            )

    def _recover(self, error: PeerError, call: str, restarts: bool) -> bool:
        if not self.elastic:
            raise error
        logger.info("Agent %d regroups in %s: %s", self.agent, call, str(error).partition(". ")[0])
        return self._regroup(call, restarts)

    def _regroup(self, call: str | None, restarts: bool, connected: bool = False) -> bool:
        """Form the next network. True if the interrupted call turns out to have completed."""
        assert isinstance(self._membership, ElasticMembership)
        before = self.mesh.members if self._current else []
        calls = self._calls
        while True:
            self._fruitless += 1
            if self._fruitless > _MAX_FRUITLESS_REGROUPINGS:
                raise MembershipError(
                    "The agents keep regrouping without finishing a round. If one message takes "
                    "longer than timeout on this link, raise timeout."
                )
            self._owner.disconnect()
            if not connected and self._membership.regroup().newcomers:
                self._current = False
            connected = False
            try:
                self._settle(call, restarts and calls == self._calls)
            except PeerError:
                continue
            self.regroupings += 1
            self._log_change(before)
            return self._calls > calls and not self.late

    def _settle(self, call: str | None, restarts: bool) -> None:
        mesh, progress = self.mesh, self._progress
        self._owner.agree_on_tensors(mesh, "regrouping")
        own = _Standing(
            **vars(progress), call=call, calls=self._calls, restarts=restarts,
            current=self._current, settings=self._owner.settings(),
        )  # fmt: skip
        reports = {k: _Standing(**r) for k, r in mesh.gather(vars(own), "regrouping").items()}
        current = {agent: report for agent, report in reports.items() if report.current}
        if not current:
            raise MembershipError(
                "No agent with live parameters is left. Resume from a checkpoint."
            )
        if len(current) < len(reports) and any(r.call != STEP for r in current.values()):
            # A second failure cut a newcomer's entry short, and the others have since moved on.
            if not self._current and isinstance(self._membership, ElasticMembership):
                self._membership.step_aside()
            raise PeerError("a newcomer has to wait for the next step")
        self._calls = max(report.calls for report in current.values())
        if not self._calls and (absent := sorted(set(range(self.agents)) - set(current))):
            raise MembershipError(
                f"Agents {absent} failed, or could not be reached, during the start; see their "
                f"logs. {WHOLE_START} {CONNECT_HINT}"
            )
        if all(r.restarts and r.calls == self._calls for r in current.values()):
            return  # the call is about to be repeated, and does the rest
        donor = max(current, key=lambda agent: (current[agent].rounds, -agent))
        self._check_settings(reports, donor)
        self._align(current, donor, call)
        try:
            newcomers = len(current) < len(reports)
            self._owner.restart(mesh, donor if newcomers else None, not self._current)
        except GraphSplitError:
            # One common position, so that the checkpoint which follows is whole.
            progress.rounds, progress.steps = current[donor].rounds, current[donor].steps
            progress.local, self.late = 0, False
            raise
        self._current = True

    def _check_settings(self, reports: dict[int, _Standing], donor: int) -> None:
        settings = {agent: report.settings for agent, report in reports.items()}
        if problem := handshake.differences(settings):
            if not handshake.are_alike(settings[self.agent], settings[donor]):
                raise MismatchError(problem)
            logger.warning("An agent could not rejoin. %s", problem)
            raise PeerError("an agent with other settings is leaving")

    def _align(self, current: dict[int, _Standing], donor: int, call: str | None) -> None:
        """Agree on the round at which exchanges resume, so that loops stay in step."""
        progress, leader = self._progress, current[donor]
        stuck = [
            agent
            for agent, r in current.items()
            if r.call not in (STEP, JOIN) and r.calls == self._calls
        ]
        # Nobody can be beyond a collective call that others still wait in.
        if any(
            (r.rounds, r.call == STEP) > (current[agent].rounds, False)
            for agent in stuck
            for r in current.values()
            if r.call in (STEP, JOIN)
        ):
            raise _out_of_step({k: f"{r.call} after round {r.rounds}" for k, r in current.items()})
        progress.choice, progress.retunings = leader.choice, leader.retunings
        if not self._current:
            # This agent's current or next step() becomes the one that the leader is in.
            pending = 0 if call == STEP else 1
            progress.rounds, progress.steps = leader.rounds, leader.steps - pending
            progress.local = leader.choice.get("local_steps", self._options.local_steps) - pending
            self.late = True
        progress.resume_round = progress.last_active = leader.rounds + 1
        earliest = min(report.rounds for report in current.values())
        stops = [r.stop_round for r in current.values() if r.stop_round > earliest]
        if progress.stop_round != progress.rounds or progress.local:
            progress.stop_round = min(stops, default=0)

    def _log_change(self, before: list[int]) -> None:
        members = self.mesh.members
        lost, new = sorted(set(before) - set(members)), sorted(set(members) - set(before))
        change = ", ".join(f"{w} {a}" for w, a in (("lost", lost), ("gained", new)) if a)
        logger.warning(
            "Agent %d, round %d: %s; training goes on with agents %s.",
            self.agent,
            self._progress.rounds + 1,
            (change or "reconnected") if before and not self.late else "rejoined",
            members,
        )


def _out_of_step(places: dict[int, str]) -> MismatchError:
    return MismatchError(
        f"The agents are in different calls: {handshake.by_value(places)}. Every agent must make "
        "the same calls at the same step. If they have different amounts of data, call "
        "optimizer.join() after the loop."
    )


def _leave(membership: Membership, progress: Progress, timeout: float, pid: int) -> None:
    if pid == os.getpid():  # not in a forked data loader
        crashing = getattr(sys, "last_value", None) is not None
        membership.close(1.0 if crashing else timeout, progress.rounds + 1)
