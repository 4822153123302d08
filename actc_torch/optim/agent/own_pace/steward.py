"""The steward: a thread that keeps the agent in the job, so that the training loop never has to.

It regroups, catches up, serves newcomers, and holds the meetings that `agenda.py` describes.
"""

import contextlib
import functools
import json
import logging
import os
import threading
import time
import weakref
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch

from ...._utils.cuda_threads import prepare_thread
from ....cluster.membership.elastic import WHOLE_START, ElasticMembership, LeftOutError
from ....cluster.process_group import ProcessGroup
from ....errors import CheckpointError, MembershipError, MismatchError, PeerError
from ....shared_model.catching_up import Newcomer
from ....shared_model.messages import Word
from ....shared_model.own_pace.driver import REDIAL
from .. import recovery
from ..calls import Coordinator
from ..dealer import CLAIM
from ..state import AgentState
from . import members
from .agenda import GATHER, JOIN, OTHER, START, Agenda, Call
from .asides import Asides
from .calls import Calls, Pending, send_away
from .errands import Errands
from .leasing import Leasing

logger = logging.getLogger(__name__)

T = TypeVar("T")

SAVED, SHARED, _MEET = "saved", "shared", "meet"  # topics of words
_POLL = 0.05  # seconds, as are the next
_FIRST_REVIEW, _UNSETTLED_REVIEW, _RAREST_REVIEW = 0.5, 2.0, 30.0
_BRIEF_SERVICE = 1.5  # a newcomer that takes longer gets room on the links
_BUSIEST_LINK = 0.8  # of the time
_MOST_FAILED_MEETINGS = 20


class _OtherFragmentsError(Exception):
    """The job has cut the model otherwise than this agent has."""


class Steward(Coordinator):
    """Runs the membership in the background. The public methods are for the loop's thread."""

    membership: ElasticMembership

    def __init__(self, state: AgentState) -> None:
        super().__init__(state)
        self.leasing, self.asides = Leasing(state), state.side and Asides(state.side)
        #: The clock before the loop's last step, and that at which this agent came into the job.
        self.since = self.entered_at = 0
        self.is_stop_due = False
        #: Whether the loop has ended for a stop. A newcomer then has to stop too.
        self.has_stopped = False
        self._errands = Errands()
        self._calls = Calls(state, self.membership, self._errands)
        self._meetings = self._called_meeting = 0  # the numbers of the last, and of the next
        self._wants_meeting = self._wants_review = self._must_leave = False
        self._review_at, self._interval = time.monotonic() + _FIRST_REVIEW, _FIRST_REVIEW
        self._serving_since, self._granted_at = 0.0, time.monotonic()
        self._wake = threading.Event()
        arguments = weakref.ref(self), state.tensors.layout.device
        self._thread = threading.Thread(None, _run, "actc-steward", arguments, daemon=True)
        state.on_word = functools.partial(_hear, weakref.ref(self))

    # ---- in the loop's thread

    def connect(self) -> None:
        self._state.standing.is_current = False
        with self.leaving_on_error():
            self._regroup(is_first=True)
        self._thread.start()
        # At an exit it runs before the farewell, which was registered earlier.
        stopping = self._errands, self._wake, self._thread, self.membership, os.getpid()
        self.end_thread = weakref.finalize(self, _stop, *stopping)

    def ask_for_a_review(self) -> None:
        self._wants_review = True

    def wait_for_the_model(self) -> None:
        """After a resume. Steps from an older model would be dropped, and spoil the next save."""
        standing = self._state.standing
        self._must_leave = standing.is_fetching
        with self.leaving_on_error():
            self.wait_until(lambda: standing.is_current and not standing.is_fetching)

    def before_round(self) -> None:
        """It waits only for a resync, and while the agent has no shared model."""
        state, calls = self._state, self._calls
        self.membership.set_stepping(True)
        calls.is_idle = self.has_stopped = False
        self._errands.run()
        calls.is_resync_due |= state.progress.resync_requested

        def can_step() -> bool:
            return bool(state.method and state.method.is_open) and not calls.is_resync_due

        if not can_step():
            self.wait_until(can_step)

    def next_reading(self, clock: int) -> int:
        """What the loop sees of the clock after a step. It stops once where a peer waits."""
        steps = self._state.progress.steps
        return min([clock, *(each for each in self._calls.awaited_at if each > steps)])

    def furthest_in_call(self, steps: int) -> int:
        """The furthest member's clock in the call that the loop has made at `steps`, if any."""
        own, furthest = self._calls.readings
        return furthest if own == steps else steps

    def collective(
        self,
        name: str,
        body: Callable[[ProcessGroup], T],
        *,
        before: Callable[[], None] = lambda: None,
        detail: str = "",
        starts: bool = False,
    ) -> T:
        return self._call(name, START if starts else OTHER, body, detail)

    def gather(self, value: Any, name: str) -> dict[int, Any]:
        return self._call(name, GATHER, lambda group: group.gather(value, name), "", value)

    def join(self, deliver: Callable[[], bool], body: Callable[[ProcessGroup], None]) -> None:
        """`deliver` is called until the shared model has all of the agent's steps."""
        with self.leaving_on_error():
            self.wait_until(deliver)
        self._call("join()", JOIN, body)

    def _call(self, name: str, kind: str, body: Callable[[ProcessGroup], T], *more: Any) -> T:
        agent, steps = self.membership.agent, self._state.progress.steps
        pending = Pending(Call(name, kind, self.since, steps, *more), body)
        with self.leaving_on_error():
            if not self._calls.is_excused(pending.call):
                # A newcomer is excused from a gather in mid-run, so it need not wait for its end.
                is_in_mid_run = self.since < steps and not self._calls.is_idle
                self.membership.set_stepping(kind == JOIN or (kind == GATHER and is_in_mid_run))
                self._calls.pending = pending
                self.wait_until(lambda: pending.is_done)
            if pending.has_result or kind == START:
                return pending.result
            return body(ProcessGroup(agent, [agent]))  # the others are past this call

    def wait_until(self, is_over: Callable[[], bool]) -> None:
        with self.group.meter.waits.running():
            self._errands.run_until(is_over, self._tell_of_the_wait)

    def _tell_of_the_wait(self) -> None:
        if self._calls.pending or self._calls.is_resync_due:
            self._wants_meeting = True
            self._wake.set()

    # ---- in the steward's thread

    def _in_the_loop(self, work: Callable[[], None]) -> None:
        is_steward = threading.current_thread() is self._thread
        self._errands.hand_over(work) if is_steward else work()

    def _work(self) -> None:
        try:
            if self._must_leave:  # no call of the members' then waits for its download
                self._must_leave = False
                send_away(self.membership, [self.membership.agent])
            self._look_around()
            if self._wants_meeting and self._called_meeting <= self._meetings:
                self._called_meeting = self._meetings + 1
                self._call_the_others()
            if self._called_meeting > self._meetings:
                self._meet()
        except PeerError as error:
            cause = str(error).partition(". ")[0]
            logger.info("Agent %d regroups: %s", self.membership.agent, cause)
            self._regroup()

    def _call_the_others(self) -> None:
        if model := self._state.own_paced:  # in a start, every member calls one for itself
            model.say(_MEET, self._called_meeting)

    def _look_around(self) -> None:
        state, model, calls = self._state, self._state.own_paced, self._calls
        self.membership.poll()
        if not (model and model.is_open):
            return
        model.check()
        if lost := model.lost_peers():
            if calls.is_idle and not calls.pending:  # the run may have ended
                return
            raise PeerError(f"agents {lost} have left")
        if model.is_settled and not (state.standing.is_current or state.standing.is_fetching):
            state.standing.is_current = self._wants_review = True
        self._serve()
        if self.membership.agent == self.group.members[0] and not calls.is_idle:
            self._wants_review |= time.monotonic() > self._review_at
        self._wants_review |= self._is_serving and state.standing.stretch == 1
        if self._wants_review or model.needs_a_term or state.progress.stop_requested:
            self._wants_meeting = True

    def _serve(self) -> None:
        state, grant, now = self._state, self.leasing.grant, time.monotonic()
        seconds, self._granted_at = min(now - self._granted_at, 1.0), now
        steps = seconds * max(grant.speed or state.clock.usual_speed, 1) / state.clock.members
        uplink = grant.uplinks.get(str(self.membership.agent), 0.0)
        recovery.offer(state, steps, _BUSIEST_LINK * uplink * seconds)
        is_serving = bool(state.allowance.newcomers(self.group.members))
        self._serving_since = (self._serving_since or now) * is_serving

    @property
    def _is_serving(self) -> bool:
        return 0 < self._serving_since < time.monotonic() - _BRIEF_SERVICE

    def _regroup(self, is_first: bool = False) -> None:
        state, standing, before = self._state, self._state.standing, self.group.members
        for _ in range(_MOST_FAILED_MEETINGS):
            is_new = self._enter()
            if is_first and not is_new:
                standing.is_current = True
                return
            is_first, standing.is_current = False, standing.is_current and not is_new
            self._serving_since *= bool(state.allowance.newcomers(self.group.members))
            with contextlib.suppress(PeerError):
                self._meet(before * standing.is_current)
                return
        raise MembershipError("The agents keep regrouping without agreeing. See their logs.")

    def _enter(self) -> bool:
        """Enter the next epoch, after catching up if need be. True if as a newcomer."""
        state, membership = self._state, self.membership
        with contextlib.suppress(LeftOutError):
            return membership.regroup(may_apply=False)
        state.standing.is_current = False
        model = None if state.standing.is_fetching else state.own_paced
        if model:  # the loop steps on, and takes each fragment as it comes
            model.leave()
            newcomer = Newcomer(membership, state.config.given.timeout, False, model.replica)
            with model.replica() as newcomer.replica:
                newcomer.has_the_rest, newcomer.anchor = True, model.anchor
            with contextlib.suppress(_OtherFragmentsError):
                newcomer.catch_up(_no_other_copy, dict)
                return membership.regroup()
        self._in_the_loop(self._catch_up_afresh)
        return membership.regroup()

    def _catch_up_afresh(self) -> None:
        with self._state.own_weights(), torch.no_grad():
            recovery.catch_up(self._state, self.membership)

    # ---- meetings

    def _agenda(self, has_regrouped: bool) -> Agenda:
        state, model, calls = self._state, self._state.own_paced, self._calls
        progress, is_open = state.progress, bool(model and model.is_open)
        self._wants_meeting, wants_review, self._wants_review = False, self._wants_review, False
        wants_stop, progress.stop_requested = progress.stop_requested, False
        return Agenda(
            meetings=max(self._meetings + 1, self._called_meeting),
            is_current=state.standing.is_current,
            is_open=is_open,
            steps=max(progress.steps, state.clock.steps()),
            rounds=progress.rounds,
            call=calls.pending and calls.pending.call,
            calls=state.standing.calls,
            called_at=calls.called_at,
            excused_until=calls.excused_until,
            is_waiting=self._errands.is_waiting,
            wants_resync=calls.is_resync_due,
            wants_stop=wants_stop or self.has_stopped,
            wants_review=wants_review,
            wants_term=has_regrouped or bool(model and model.needs_a_term),
            wants_probe=self.leasing.wants_probe(self.group.members),
            is_serving=self._is_serving,
            speed=state.clock.usual_speed,
            work=self.leasing.work(model) if model and is_open and progress.rounds else [],
            job=members.describe_job(state, self.leasing.grant) if has_regrouped else {},
        )

    def _meet(self, before: list[int] | None = None) -> None:
        """After a regrouping, `before` has the earlier members, or none for a newcomer."""
        state, standing, own = self._state, self._state.standing, self._agenda(before is not None)
        try:
            if not (
                standing.is_current or state.method or (state.newcomer and state.newcomer.replica)
            ):
                send_away(self.membership, [self.membership.agent])  # it has fetched nothing
            told = {
                k: Agenda(**each) for k, each in self.group.gather(vars(own), "a meeting").items()
            }
        except PeerError:
            state.progress.stop_requested |= own.wants_stop and not self.has_stopped
            raise
        self._meetings = max(each.meetings for each in told.values())
        self.is_stop_due |= any(each.wants_stop for each in told.values())
        self._calls.awaited_at = [each.call.now for each in told.values() if each.call]
        if not (current := {agent: each for agent, each in told.items() if each.is_current}):
            raise MembershipError(
                "No agent with live parameters is left. Resume from a checkpoint."
            )
        if before is not None:
            self._take_in_members(told, current)
        is_reviewed = any(each.wants_term or each.wants_review for each in told.values())
        if is_reviewed and all(each.is_open for each in current.values()):
            self._review(told)
        if before is not None:
            standing.regroupings += 1
            members.log_change(state, before, self.group.members)
        if self._calls.settle(told):
            self._wants_meeting = True

    def _take_in_members(self, told: Mapping[int, Agenda], current: Mapping[int, Agenda]) -> None:
        state, absent = self._state, sorted(set(range(self.membership.agents)) - set(current))
        if absent and not any(each.calls for each in current.values()):
            raise MembershipError(
                f"Agents {absent} failed, or could not be reached, during the start; see their "
                f"logs. {WHOLE_START} {self.membership.endpoint.advice}"
            )
        newcomers = [agent for agent in told if agent not in current]
        if newcomers and not all(each.is_open for each in current.values()):
            send_away(self.membership, newcomers)
        self.leasing.grant = members.learn_of_job(state, told)
        steps = max(each.steps for each in current.values())
        for agent in newcomers:
            told[agent].excused_until = steps
        if not state.standing.is_current:
            self.entered_at = self._calls.excused_until = steps
            if state.method is None:
                state.progress.steps = state.progress.rounds = self.since = steps
                state.standing.is_late = True

    def _review(self, told: Mapping[int, Agenda]) -> None:
        state, group = self._state, self.group
        if self.leasing.review(group, told, any(each.wants_term for each in told.values())):
            begin = functools.partial(members.begin_term, state, group, self.leasing.grant)
            self._in_the_loop(begin) if state.method is None else begin()
        is_settled = self.leasing.grant.speed and state.standing.stretch == 1
        self._interval = min(2 * self._interval, _RAREST_REVIEW)
        seconds = self._interval if is_settled else min(self._interval, _UNSETTLED_REVIEW)
        self._review_at = time.monotonic() + seconds


def _no_other_copy(*_: object) -> Any:
    raise _OtherFragmentsError


def _hear(reference: "weakref.ref[Steward]", sender: int, word: Word) -> None:
    if (self := reference()) is None:
        return
    if word.topic == _MEET:
        self._called_meeting = max(self._called_meeting, word.value)
        self._wake.set()
    elif word.topic == REDIAL:
        self._call_the_others()
    elif word.topic == CLAIM:
        self._state.dealer.hear(sender, *word.value)
    elif word.topic == SAVED:
        self._state.note_checkpoints({sender: word.value})
    elif word.topic == SHARED:
        shared, (name, text) = self._state.progress.shared, word.value
        shared[name] = shared.get(name, {}) | {str(sender): json.loads(text)}
    elif self.asides:
        self.asides.inbox.append((word.topic, sender, word.value))


def _run(reference: "weakref.ref[Steward]", device: torch.device) -> None:
    prepare_thread(device)
    while (self := reference()) and self.is_open and not self._errands.is_closed.is_set():
        wake = self._wake
        wake.clear()
        try:
            self._work()
        except CheckpointError:  # the loop has raised it, as have all others
            self._calls.pending = None
        except BaseException as error:
            self._errands.error = error
            if not isinstance(error, MismatchError):  # the loop may not hear of it for long
                self.membership.step_aside()
            return
        del self
        wake.wait(_POLL)


def _stop(
    errands: Errands,
    wake: threading.Event,
    thread: threading.Thread,
    membership: ElasticMembership,
    pid: int,
) -> None:
    errands.is_closed.set()
    wake.set()
    if pid == os.getpid() and thread is not threading.current_thread():
        thread.join(10 * _POLL)
        if thread.is_alive():
            membership.abandon()
            thread.join(3.0)
