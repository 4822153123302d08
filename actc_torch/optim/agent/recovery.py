"""Going on with the same shared model after a regrouping, with no copy of it sent.

The members agree on the shared model, but for the turns that were in flight. An owner's move may
have reached only some of them, and those pass it on. A fragment whose move reached nobody is left
as it was: each agent's change is still in its weights, and travels with the next turn.
"""

import logging
import secrets
from collections import defaultdict
from typing import Any, NamedTuple

import torch

from ..._utils.hashing import fingerprint
from ...cluster.agreement import differ
from ...cluster.membership.elastic import ElasticMembership
from ...cluster.process_group import ProcessGroup
from ...errors import PeerError
from ...shared_model import catching_up
from . import building, fitting
from .state import AgentState, SharedPipeline

logger = logging.getLogger(__name__)

_WHAT = "regrouping"

_Key = tuple[int, int]  # of a move: its round, and the index of its slot


class _Position(NamedTuple):
    """What an agent tells the others once its turns are settled."""

    cycles: float | None  # since the recursion began; None for a newcomer
    token: str  # the first member's becomes the lineage


def can_recover(state: AgentState) -> bool:
    """Whether this member has a shared model that the job can go on from."""
    pipeline, progress, layout = state.pipeline, state.progress, state.tensors.layout
    is_pending = progress.awaits_resync or progress.rounds_before_load is not None
    is_leaving_it = not state.config.options.cycle  # a switch to rounds was cut short
    if not isinstance(pipeline, SharedPipeline) or is_pending or is_leaving_it:
        return False
    before = pipeline.recursion.layout
    return before.follow() and layout.follow() and before.matches(layout)


def recover(state: AgentState, membership: ElasticMembership, current: list[int]) -> bool:
    """Collective. The members that are not `current` are newcomers.

    False if the agents turn out to hold different shared models, and so need a resync.
    """
    group, old = membership.group, state.pipeline if state.standing.is_current else None
    assert old is None or isinstance(old, SharedPipeline)
    _settle_turns(state, group)
    cycles = old.recursion.steps / old.recursion.plan.cycle if old else None
    own = _Position(cycles, secrets.token_hex(8))
    positions = [_Position(*each) for each in group.gather(own, _WHAT).values()]
    state.interrupted = None  # nobody can lack its moves any more
    if len(current) < len(group.members):
        _admit(state, membership, current)
    if state.config.given.bit_budget is not None:
        state.progress.choice = fitting.choice_within_budget(state, group, keeps_cycle=True)
    new = building.build_pipeline(state, group)
    assert isinstance(new, SharedPipeline)
    recursion = new.recursion
    if old:
        recursion.take_over(old.recursion)
    else:
        assert state.replica is not None
        recursion.start_at(state.replica.shared)
        recursion.restore_start()
        state.progress.cancel_resync()
    cycles = min(each.cycles for each in positions if each.cycles is not None)
    recursion.steps, state.pipeline = round(cycles * recursion.plan.cycle), new
    assert recursion.history is not None
    if differ(group.gather(fingerprint([*recursion.history.versions.values()]), _WHAT)):
        logger.warning("The agents hold different shared models after regrouping, and resync.")
        return False
    building.install(state, group, new)
    state.replica = None
    state.last_start.lineage, state.last_start.unseen = positions[0].token, "started"
    return True


def _settle_turns(state: AgentState, group: ProcessGroup) -> None:
    """Complete the interrupted turns as far as any member has their moves, and undo the rest."""
    cycle = state.interrupted if state.standing.is_current else None
    turns = list(cycle.in_flight) if cycle else []
    for turn in turns:
        turn.salvage()
    known = [*(cycle.recent if cycle else ()), *((turn.round, turn.moves) for turn in turns)]
    held = {(round_, index): move for round_, moves in known for index, move in moves.items()}
    slots = [(turn.round, slot) for turn in turns for slot in turn.turn.all_slots()]
    lacking = [[r, slot.index, slot.nbytes] for r, slot in slots if (r, slot.index) not in held]
    held |= _pass_on(group, held, lacking)
    for turn in turns:
        turn.moves.update({index: move for (r, index), move in held.items() if r == turn.round})
    if cycle:
        cycle.conclude()


def _pass_on(
    group: ProcessGroup, held: dict[_Key, torch.Tensor], lacking: list[list[int]]
) -> dict[_Key, torch.Tensor]:
    """Collective: the moves that this agent lacks and another holds."""
    reports: dict[int, Any] = group.gather([list(held), lacking], _WHAT)
    holders: dict[_Key, list[int]] = defaultdict(list)
    for agent, (keys, _) in reports.items():
        for round_, index in keys:
            holders[round_, index].append(agent)
    routes: dict[tuple[int, int], dict[_Key, int]] = defaultdict(dict)
    for receiver, (_, wanted) in reports.items():
        for round_, index, nbytes in wanted:
            if senders := holders[round_, index]:
                routes[senders[(receiver + index) % len(senders)], receiver][round_, index] = nbytes
    group.connect_to(group.peers, _WHAT)
    sends, posted = [], []
    for (sender, receiver), sizes in routes.items():
        if sender == group.agent:
            sends += group.send_copy(torch.cat([held[key] for key in sizes]), [receiver])
        elif receiver == group.agent:
            posted.append((sizes, group.post_receive(sum(sizes.values()), sender)))
    received: dict[_Key, torch.Tensor] = {}
    for sizes, receive in posted:
        received |= zip(sizes, receive.take(_WHAT)[1].split([*sizes.values()]), strict=True)
    group.wait(sends, _WHAT)
    return received


def _admit(state: AgentState, membership: ElasticMembership, current: list[int]) -> None:
    """The newcomers fetch what they still lack. One that lacks too much goes back to catch up."""
    group = membership.group
    newcomers = [member for member in group.members if member not in current]
    state.allowance.lift(newcomers)
    try:
        if group.agent not in current and not catching_up.fetch_last_moves(
            state, membership, current
        ):
            membership.step_aside()
            raise PeerError("a newcomer has yet to catch up")
        are_compared = group.gather(not state.replica or state.replica.has_the_rest, _WHAT)
    finally:
        state.allowance.lift(())
    state.tensors.copy_unexchanged(group, current[0], newcomers, _WHAT, all(are_compared.values()))
