"""Regrouping under on_failure="continue": going on with other members after a loss or a join.

The new members agree on the round at which exchanges resume. Under the shared model they then go on
as `recovery.py` says. Otherwise they resync, and newcomers copy the parameters of the donor, which
is the member that is furthest ahead.
"""

import contextlib
import logging
import secrets
from dataclasses import dataclass, field, replace
from typing import Any

from ..._utils.ancestry import Ancestry
from ...cluster import agreement
from ...cluster.agreement import Settings
from ...cluster.membership.elastic import WHOLE_START, ElasticMembership, LeftOutError
from ...cluster.process_group import ProcessGroup
from ...cluster.vitals import whose
from ...errors import GraphSplitError, MembershipError, MismatchError, PeerError
from ...shared_model.serving import STRETCH
from . import recovery
from .progress import Progress
from .starts import settings as settings_of
from .starts import start_after_regrouping
from .state import AgentState

logger = logging.getLogger(__name__)

STEP, JOIN = "step()", "join()"  # the two calls that run rounds
_WHAT = "regrouping"
_MAX_REGROUPINGS_WITHOUT_A_ROUND = 20


@dataclass
class _Report(Progress):
    """What an agent tells the others when they regroup."""

    call: str | None = None  # the one that it is in
    starts: bool = False  # whether that call is a start or a resync
    calls: int = 0  # this and the next are as in `Standing`
    is_current: bool = False
    settings: Settings = field(default_factory=dict)
    can_recover: bool = False
    is_serving: bool = False  # a newcomer that is still catching up
    agents: int = 0  # present or not, as far as it knows
    token: str = ""  # the donor's names the next branch

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"ancestry": self.ancestry.to_json()}

    @classmethod
    def from_json(cls, value: dict[str, Any]) -> "_Report":
        return replace(cls(**value), ancestry=Ancestry.from_json(value["ancestry"]))


def enter(state: AgentState, membership: ElasticMembership) -> bool:
    """Enter the next epoch, after catching up if need be. True if as a newcomer."""
    config = state.config
    with contextlib.suppress(LeftOutError):
        return membership.regroup(may_apply=not (config.given.cycle or config.tunable_with_a_cycle))
    with state.own_weights():
        recovery.catch_up(state, membership)
    return membership.regroup()


def check_stretch(state: AgentState, members: list[int]) -> None:
    """Raise PeerError if the agents should regroup, to make room for a newcomer or take it back."""
    is_serving, standing = bool(state.allowance.newcomers(members)), state.standing
    if is_serving != standing.was_serving and is_serving != (standing.stretch > 1):
        raise PeerError("a newcomer catches up" if is_serving else "a newcomer has gone")


def regroup(
    state: AgentState,
    membership: ElasticMembership,
    call: str | None,
    starts: bool,
    is_connected: bool = False,
) -> bool:
    """Form the next process group and start in it. True if the interrupted call has completed."""
    with membership.group.meter.waits.running():
        return _regroup(state, membership, call, starts, is_connected)


def _regroup(
    state: AgentState,
    membership: ElasticMembership,
    call: str | None,
    starts: bool,
    is_connected: bool,
) -> bool:
    standing = state.standing
    before, calls = membership.group.members if standing.is_current else [], standing.calls
    while True:
        standing.regroupings_since_a_round += 1
        if standing.regroupings_since_a_round > _MAX_REGROUPINGS_WITHOUT_A_ROUND:
            raise MembershipError(
                "The agents keep regrouping without finishing a round. If one message takes "
                "longer than timeout on this link, raise timeout."
            )
        state.interrupt()
        if not is_connected and enter(state, membership):
            standing.is_current = False
        is_connected = False
        try:
            _start_together(state, membership, call, starts and calls == standing.calls)
        except PeerError:
            continue
        standing.regroupings += 1
        _log_change(state, before, membership.group.members)
        return standing.calls > calls and not standing.is_late


def _start_together(
    state: AgentState, membership: ElasticMembership, call: str | None, starts: bool
) -> None:
    group, progress, standing = membership.group, state.progress, state.standing
    state.tensors.agree(group, _WHAT)
    own = _Report(
        **vars(progress), call=call, starts=starts, calls=standing.calls,
        is_current=standing.is_current, settings=settings_of(state),
        can_recover=recovery.can_recover(state), agents=state.config.placement.agent_count,
        is_serving=bool(state.allowance.newcomers(group.members)), token=secrets.token_hex(8),
    )  # fmt: skip
    told = group.gather(own.to_json(), _WHAT)
    reports = {agent: _Report.from_json(each) for agent, each in told.items()}
    current = {agent: report for agent, report in reports.items() if report.is_current}
    if not current:
        raise MembershipError("No agent with live parameters is left. Resume from a checkpoint.")
    has_newcomers = len(current) < len(reports)
    if has_newcomers and any(report.call != STEP for report in current.values()):
        # A second failure cut a newcomer's entry short, and the others have since moved on.
        if not standing.is_current:
            membership.step_aside()
        raise PeerError("a newcomer has to wait for the next step")
    standing.calls = max(report.calls for report in current.values())
    if not standing.calls and (absent := sorted(set(range(membership.agents)) - set(current))):
        raise MembershipError(
            f"Agents {absent} failed, or could not be reached, during the start; see their "
            f"logs. {WHOLE_START} {membership.endpoint.advice}"
        )
    if all(report.starts and report.calls == standing.calls for report in current.values()):
        state.config.grow(max(report.agents for report in reports.values()))
        return  # the call is about to be repeated, and does the rest
    donor = max(current, key=lambda agent: (current[agent].rounds, -agent))
    _check_settings(reports, group.agent, donor)
    _check_calls(current, standing.calls)
    state.config.grow(max(report.agents for report in reports.values()))
    _branch_off(state, reports, current[donor])
    _align(state, current, current[donor], call)
    standing.was_serving = own.is_serving
    if all(report.can_recover for report in current.values()):
        standing.stretch = STRETCH if any(each.is_serving for each in current.values()) else 1
        with state.own_weights():
            recovery.recover(state, membership, list(current))
        standing.is_current = True
        return
    try:
        root = donor if has_newcomers else None
        start_after_regrouping(state, group, root, adopts=not standing.is_current)
    except GraphSplitError:
        # One common position, so that the checkpoint which follows is whole.
        progress.rounds, progress.steps = current[donor].rounds, current[donor].steps
        progress.local, standing.is_late = 0, False
        raise
    standing.is_current = True


def _check_settings(reports: dict[int, _Report], agent: int, donor: int) -> None:
    """An agent whose settings differ from the donor's leaves, and the rest regroup again."""
    settings = {k: report.settings for k, report in reports.items()}
    if problem := agreement.differences(settings):
        if not agreement.are_alike(settings[agent], settings[donor]):
            raise MismatchError(problem)
        logger.warning("An agent could not rejoin. %s", problem)
        raise PeerError("an agent with other settings is leaving")


def _check_calls(current: dict[int, _Report], calls: int) -> None:
    """Nobody can be beyond a collective call that others still wait in."""
    waiting = [r for r in current.values() if r.call not in (STEP, JOIN) and r.calls == calls]
    stepping = [r for r in current.values() if r.call in (STEP, JOIN)]
    if any((r.rounds, r.call == STEP) > (each.rounds, False) for each in waiting for r in stepping):
        places = {agent: f"{r.call} after round {r.rounds}" for agent, r in current.items()}
        raise agreement.out_of_step(places)


def _branch_off(state: AgentState, reports: dict[int, _Report], donor: _Report) -> None:
    """The lost agents may be going on by themselves, and a newcomer gives up what it has done."""
    progress, ancestry = state.progress, donor.ancestry
    current = [each for each in reports.values() if each.is_current]
    if not ancestry.branches[-1].agents == len(current) == len(reports):
        finished = max(each.steps - (each.call == STEP) for each in current)
        newcomers = [
            each.ancestry.at(each.steps) for each in reports.values() if not each.is_current
        ]
        ancestry = ancestry.at(finished).dropping(newcomers).fork(donor.token, len(reports))
    progress.ancestry, progress.records = ancestry, progress.records | donor.records
    if not state.standing.is_current:
        key, own = str(state.config.placement.agent), progress.shared
        progress.shared = donor.shared
        for name in (name for name, values in own.items() if key in values):
            progress.shared.setdefault(name, {})[key] = own[name][key]


def hear_newcomers(state: AgentState, group: ProcessGroup) -> None:
    """Collective, before the first round after a regrouping: what they could tell nobody so far."""
    progress, key = state.progress, str(group.agent)
    own = {name: values[key] for name, values in progress.shared.items() if key in values}
    told = group.gather([own, dict(progress.ancestry.dropped)], _WHAT)
    for agent, (values, dropped) in told.items():
        known = replace(progress.ancestry, dropped=dropped)
        progress.ancestry = progress.ancestry.dropping([known])
        for name, value in values.items():
            progress.shared.setdefault(name, {})[str(agent)] = value


def _align(
    state: AgentState, current: dict[int, _Report], donor: _Report, call: str | None
) -> None:
    """Agree on the round at which exchanges resume, so that the training loops stay in step."""
    progress = state.progress
    progress.choice, progress.retunings = donor.choice, donor.retunings
    progress.buffer_bytes = donor.buffer_bytes
    if not state.standing.is_current:
        # This agent's current or next step() becomes the one that the donor is in.
        pending = 0 if call == STEP else 1
        progress.rounds, progress.steps = donor.rounds, donor.steps - pending
        progress.local = donor.choice.get("local_steps", state.config.given.local_steps) - pending
        state.standing.is_late = True
    progress.resume_round = progress.last_active = donor.rounds + 1
    earliest = min(report.rounds for report in current.values())
    stops = [report.stop_round for report in current.values() if report.stop_round > earliest]
    if progress.stop_round != progress.rounds or progress.local:
        progress.stop_round = min(stops, default=0)


def _log_change(state: AgentState, before: list[int], members: list[int]) -> None:
    lost, new = sorted(set(before) - set(members)), sorted(set(members) - set(before))
    change = ", ".join(f"{word} {who}" for word, who in (("lost", lost), ("gained", new)) if who)
    if state.standing.stretch > 1:
        change = ", ".join(filter(None, [change, "the cycle is longer while an agent catches up"]))
    logger.warning(
        "Agent %d, round %d: %s; training goes on with agents %s.%s",
        state.config.placement.agent,
        state.progress.rounds + 1,
        (change or "reconnected") if before and not state.standing.is_late else "rejoined",
        members,
        whose([*lost, *new] if before else []),
    )
