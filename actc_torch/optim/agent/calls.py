"""Keeping the agents in step: every agent must make the same collective call at the same round."""

import contextlib
import functools
import logging
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from ..._utils.cuda_threads import prepare_thread
from ...cluster.agreement import by_value, differ, out_of_step
from ...cluster.membership.base import Membership
from ...cluster.membership.elastic import ElasticMembership
from ...cluster.membership.fixed import FixedMembership
from ...cluster.process_group import ProcessGroup
from ...cluster.rendezvous import find_rendezvous
from ...cluster.vitals import whose
from ...errors import ACTCError, CheckpointError, GraphSplitError, MismatchError, PeerError
from ...transport.base import Reply
from . import recovery
from .last_steps import REQUESTS, LastSteps
from .progress import Progress
from .regrouping import JOIN, check_stretch, enter, regroup
from .state import AgentState

logger = logging.getLogger(__name__)

T = TypeVar("T")

_PARTING = 5.0  # seconds for which an agent at the own pace waits for its last letters to arrive
_BRIEFLY = 1.0  # seconds for which leaving may hold up the loop, for the sake of the last steps


class Coordinator:
    """Runs an agent's calls on the process group, and recovers or leaves when one fails."""

    def __init__(self, state: AgentState) -> None:
        options, self._state = state.config.given, state
        rendezvous = find_rendezvous(state.config.placement.agents, options.timeout)
        is_elastic = options.on_failure == "continue" and rendezvous.agents > 1
        kind: type[ElasticMembership | FixedMembership] = (
            ElasticMembership if is_elastic else FixedMembership
        )
        self.membership: ElasticMembership | FixedMembership = kind(rendezvous, options.timeout)
        self.membership.pace = options.pace
        self.last_steps, weak = LastSteps(state, self.membership), weakref.ref(state)
        self.membership.serve(functools.partial(_answer, weak, self.last_steps))
        self._failure: BaseException | None = None
        seconds = _PARTING if options.pace == "own" else options.timeout
        self._farewell = _Farewell(
            self.membership, self.last_steps, state.progress, weak, seconds, os.getpid()
        )
        # It runs when this object is collected, or the process ends.
        self._finalizer = weakref.finalize(self, self._farewell.leave, is_collected=True)

    @property
    def is_open(self) -> bool:
        return self._finalizer.alive

    def close(self) -> None:
        """Leave in good order."""
        if self._finalizer.detach():
            self._farewell.leave()

    @property
    def group(self) -> ProcessGroup:
        return self.membership.group

    def connect(self) -> None:
        """Meet the other agents. If they are already training, this agent joins them."""
        with self.leaving_on_error():
            if isinstance(self.membership, FixedMembership):
                self.membership.connect()
                return
            is_new = enter(self._state, self.membership)
            self._state.standing.is_current = not is_new
            if is_new:
                regroup(self._state, self.membership, None, starts=False, is_connected=True)

    def before_round(self) -> None:
        """Raise PeerError if the agents have to regroup first."""
        if isinstance(self.membership, ElasticMembership):
            recovery.offer(self._state)
            self.membership.poll()
            check_stretch(self._state, self.group.members)

    @contextlib.contextmanager
    def leaving_on_error(self) -> Iterator[None]:
        """After an error, close the connections, so that nobody waits for this agent."""
        if self._failure is not None:
            raise ACTCError(f"This agent left the network after an error: {self._failure!r}")
        if not self.is_open:
            raise ACTCError("This agent has closed its connections. Build a new optimizer.")
        try:
            yield
        except (GraphSplitError, CheckpointError):  # raised on every agent at the same point
            raise
        except BaseException as error:
            self._failure = error
            if isinstance(error, ACTCError) and error.agent is not None and error.args:
                error.args = f"{error.args[0]}{whose([error.agent])}", *error.args[1:]
            if isinstance(error, MismatchError):  # let the others finish finding the same
                with contextlib.suppress(ACTCError):
                    self.group.gather(None, "the start")
            if method := self._state.method:
                method.interrupt()
                method.close()
            self._finalizer.detach()
            told = None if isinstance(self.membership, ElasticMembership) else error
            self.membership.close(1.0, self._state.progress.rounds + 1, told)
            raise

    def recover(self, error: PeerError, call: str, starts: bool = False) -> bool:
        """Regroup after `error` has interrupted `call`, or raise it if the job cannot go on.

        True if the call turns out to have completed.
        """
        if not isinstance(self.membership, ElasticMembership):
            raise error
        cause = str(error).partition(". ")[0]
        logger.info("Agent %d regroups in %s: %s", self.membership.agent, call, cause)
        return regroup(self._state, self.membership, call, starts)

    def collective(
        self,
        name: str,
        body: Callable[[ProcessGroup], T],
        *,
        before: Callable[[], None] = lambda: None,
        detail: str = "",
        starts: bool = False,
    ) -> T:
        """Run `body` once all agents have called this at the same round, again if one is lost.

        `before` runs ahead of each attempt. All agents must give the same `detail`. `starts` says
        that the body is a start or a resync, so that a regrouping need not make one.
        """
        standing, agent = self._state.standing, self.membership.agent
        with self.leaving_on_error():
            self.membership.set_stepping(False)
            self.last_steps.call = standing.calls + 1
            result: Any = None
            while not standing.is_late or name == JOIN:
                try:
                    before()
                    self._check_same_call(name, detail, starts)
                    result = body(self.group)
                    # Once any agent is past this barrier, all are known to have their result.
                    self.group.gather(None, name)
                    standing.calls += 1
                    return result
                except PeerError as error:
                    if self.recover(error, name, starts):
                        return result
            # This agent has just joined, and the others are past this call.
            return result if starts else body(ProcessGroup(agent, [agent]))

    def _check_same_call(self, name: str, detail: str, starts: bool) -> None:
        progress = self._state.progress
        unloaded = progress.rounds_before_load
        rounds = progress.rounds if unloaded is None else unloaded
        calls = self.group.gather(
            [name if starts else f"{name} after round {rounds}", detail], name
        )
        if differ(places := {agent: call[0] for agent, call in calls.items()}):
            raise out_of_step(places)
        if differ(details := {agent: call[1] for agent, call in calls.items()}):
            raise MismatchError(f"{name} was given different things: {by_value(details)}.")


class _Farewell(NamedTuple):
    """What leaving takes. It must not keep the agent alive."""

    membership: Membership
    last_steps: LastSteps
    progress: Progress
    state: "weakref.ref[AgentState]"
    timeout: float
    pid: int

    def leave(self, is_collected: bool = False) -> None:
        """An agent whose last steps another may still fetch stays, without holding its loop up."""
        if self.pid != os.getpid():  # in a forked data loader
            return
        state = self.state()
        if getattr(sys, "last_value", None) is not None:  # the process is crashing
            self.membership.close(1.0, self.progress.rounds + 1)
        elif is_collected and threading.current_thread() is not threading.main_thread():
            self._leave_in_a_thread(state)  # the collector may run in one that answers or beats
        elif state is None or not _can_linger() or not self.last_steps.linger(_BRIEFLY):
            self.membership.close(self.timeout, self.progress.rounds + 1)
        elif threading.main_thread().is_alive():
            self._leave_in_a_thread(state)
        else:
            self._leave_when_released(state)

    def _leave_in_a_thread(self, state: AgentState | None) -> None:
        leave = functools.partial(self._leave_when_released, state)
        with contextlib.suppress(RuntimeError):  # Python is shutting down
            threading.Thread(target=leave, name="actc-leaving", daemon=False).start()

    def _leave_when_released(self, state: AgentState | None) -> None:
        if state is not None:
            self.last_steps.linger(self.timeout)
        self.membership.close(self.timeout, self.progress.rounds + 1)


def _can_linger() -> bool:
    """Not while an error unwinds. Answers need threads, which Python 3.12.0 to .2 deny at exit."""
    is_denied = (3, 12) <= sys.version_info < (3, 12, 3) and not threading.main_thread().is_alive()
    return not (is_denied or sys.exc_info()[0])


def _answer(state: "weakref.ref[AgentState]", steps: LastSteps, request: Any) -> Reply:
    """It runs in a thread of the endpoint's, which may read the weights."""
    if alive := state():
        prepare_thread(alive.tensors.layout.device)
    if request["asks"] in REQUESTS:
        yield from steps.answer(request)
    elif alive:
        yield from recovery.answer(alive, request)
