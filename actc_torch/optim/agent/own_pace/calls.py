"""Collective calls at the own pace, which the loops reach at different steps.

A loop's call is a point on the agenda of the next meeting. Once all members have it there, each
steward lends its loop the process group. Calls are paired in their order. So an agent that was away
is *excused* from those that the job made meanwhile, and answers its own such calls by itself.

A loop that calls at each multiple of `n` would lose its place in that order if one step passed two
multiples. So its clock stops once where a peer waits, and a call stands for every multiple that any
of its members has passed.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ....cluster.agreement import by_value, differ, out_of_step
from ....cluster.membership.elastic import ElasticMembership
from ....cluster.process_group import ProcessGroup
from ....errors import MismatchError, PeerError
from .. import recovery, starts
from ..state import AgentState
from .agenda import GATHER, JOIN, START, Agenda, Call
from .errands import Errands


@dataclass
class Pending:
    """The call in which the loop waits."""

    call: Call
    body: Callable[[ProcessGroup], Any]
    result: Any = None
    has_result: bool = False
    is_done: bool = False


def send_away(membership: ElasticMembership, agents: list[int]) -> None:
    """They come back as newcomers, once the members step again."""
    if membership.agent in agents:
        membership.step_aside()
    raise PeerError(f"agents {agents} have to wait for the next step")


class Calls:
    """Where one agent is in the sequence of calls. The steward's thread settles them."""

    def __init__(self, state: AgentState, membership: ElasticMembership, errands: Errands) -> None:
        self._state, self._membership, self._errands = state, membership, errands
        self.pending: Pending | None = None
        self.is_resync_due = False
        #: Whether the loop has taken no step since its last call.
        self.is_idle = False
        self.called_at = self.excused_until = 0  # as in `Agenda`
        #: The clock of each member that waited in a call at the last meeting.
        self.awaited_at: list[int] = []
        #: In the last call: this agent's clock, and the furthest member's.
        self.readings = 0, 0

    def is_excused(self, call: Call) -> bool:
        is_early = self._state.standing.is_late or call.since < self.excused_until
        return is_early and call.kind != JOIN

    def settle(self, told: Mapping[int, Agenda]) -> bool:
        """Collective: run the call that all members are in. True if they must meet again."""
        self._catch_up(told)
        if any(each.wants_resync for each in told.values()):
            self.is_resync_due = True
            if all(each.is_waiting for each in told.values()):
                self._errands.hand_over(functools.partial(self._resync, told))
                self.is_resync_due = False
            return not self.is_resync_due
        calls = {agent: each.call for agent, each in told.items() if each.call}
        others = {agent: call for agent, call in calls.items() if call.kind != JOIN}
        latest = max(each.calls for each in told.values())
        if any(
            told[k].calls < latest or c.since < told[k].excused_until for k, c in others.items()
        ):
            return True  # some of those calls have just ended
        since = min((call.since for call in others.values()), default=None)
        absent = [agent for agent in told if agent not in calls]
        if calls and all(since is not None and told[k].excused_until > since for k in absent):
            self._run(told, others or calls, absent)
        return False

    def _catch_up(self, told: Mapping[int, Agenda]) -> None:
        """The others may have completed calls without this agent, or just before a failure."""
        standing, pending = self._state.standing, self.pending
        ahead = max(told.values(), key=lambda each: (each.is_current, each.calls))
        if ahead.calls != standing.calls:
            standing.calls, self.called_at = ahead.calls, ahead.called_at
            if pending and pending.has_result and standing.is_current:
                self._finish(pending)
                return
            self.excused_until = max(self.excused_until, ahead.called_at)
        if pending and self.is_excused(pending.call):
            pending.has_result = False
            self._finish(pending)

    def _run(self, told: Mapping[int, Agenda], calls: dict[int, Call], excused: list[int]) -> None:
        """A gather can do without the excused agents, and without those in `join()`."""
        group, first = self._membership.group, next(iter(calls.values()))
        places = {agent: each.call.name for agent, each in told.items() if each.call}
        if differ({agent: places[agent] for agent in calls} if first.kind == GATHER else places):
            raise out_of_step(places)
        if differ(details := {agent: call.detail for agent, call in calls.items()}):
            raise MismatchError(f"{first.name} was given different things: {by_value(details)}.")
        if excused and first.kind != GATHER:
            send_away(self._membership, excused)
        if pending := self.pending if group.agent in calls else None:
            pending.result = {agent: call.value for agent, call in calls.items()}
            if first.kind != GATHER:
                work = functools.partial(self._run_body, told, pending)
                pending.result = self._errands.hand_over(work)
            pending.has_result = True
            self.readings = pending.call.now, max(call.now for call in calls.values())
        group.gather(None, first.name)  # once any agent is past this, all have their result
        self._state.standing.calls += 1
        self.called_at = min(call.now for call in calls.values())
        if pending:
            self._finish(pending)
        elif group.agent in excused:
            self.excused_until = max(self.excused_until, self.called_at)

    def _finish(self, pending: Pending) -> None:
        self.is_idle, self.pending, pending.is_done = True, None, True
        self._errands.wake()

    # ---- in the loop's thread

    def _run_body(self, told: Mapping[int, Agenda], pending: Pending) -> Any:
        if pending.call.kind in (JOIN, START):
            self._align(told)
        result = pending.body(self._membership.group)
        recovery.offer(self._state, 0)
        return result

    def _resync(self, told: Mapping[int, Agenda]) -> None:
        self._align(told)
        with self._state.own_weights():
            starts.resync_after_round(self._state, self._membership.group)
        recovery.offer(self._state, 0)

    def _align(self, told: Mapping[int, Agenda]) -> None:
        """All loops stand still, and are at one point of the run from now on."""
        progress, standing = self._state.progress, self._state.standing
        if progress.rounds_before_load is None:
            progress.rounds = max(each.rounds for each in told.values())
        self.excused_until, standing.is_late, standing.is_current = 0, False, True
