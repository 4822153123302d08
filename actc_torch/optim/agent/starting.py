"""Starts and resyncs: the agents shake hands, share their parameters once, and build anew."""

import logging
import warnings

from ...cluster import transfers
from ...cluster.agreement import by_value, differ
from ...cluster.notices import announce_transfer
from ...cluster.process_group import ProcessGroup
from ...errors import MismatchError, NonFiniteError
from ...gossip.recursions import Recursion
from ...parameters.layout import Layout
from ...shared_model.state import SharedModel
from ...shared_model.storage import HostCopy, copy_all
from . import building, fitting, handshake
from .handshake import Greeting
from .state import AgentState

logger = logging.getLogger(__name__)


def meet(state: AgentState, group: ProcessGroup, what: str) -> dict[int, Greeting]:
    """The handshake of a start that the caller has asked for."""
    state.tensors.agree(group, what)
    greetings = handshake.greet(state, group, what, position=state.progress.rounds)
    if differ(rounds := {k: each.position for k, each in greetings.items()}):
        raise MismatchError(
            f"{what} was called after different rounds: {by_value(rounds)}. Call it "
            "at the same step, or after optimizer.join()."
        )
    return greetings


def start(
    state: AgentState,
    group: ProcessGroup,
    greetings: dict[int, Greeting],
    broadcast: bool,
    what: str,
) -> None:
    """Start from the first agent's parameters, or without `broadcast` from each one's own."""
    first = group.members[0]
    if broadcast:
        state.tensors.copy_the_rest(group, first, group.members, what, is_first=True)
    start_from(state, group, greetings, first if broadcast else None, what)


def start_after_regrouping(
    state: AgentState, group: ProcessGroup, donor: int | None, adopts: bool
) -> None:
    """Start among new members. Each that `adopts` takes the parameters of the `donor`."""
    what = "regrouping"
    state.tensors.layout.follow()
    greetings = handshake.greet(state, group, what, adopts=adopts)
    if donor is not None:
        state.tensors.copy_the_rest(group, donor, _adopters(greetings), what)
    start_from(state, group, greetings, donor, what)


def resync_after_round(state: AgentState, group: ProcessGroup) -> None:
    """End the round that is under way with the resync that some agent has asked for."""
    what, layout = f"the resync after round {state.progress.rounds + 1}", state.tensors.layout
    state.drain()
    for chunk, owed in zip(layout.chunks, state.unwritten(), strict=False):
        layout.write(chunk, layout.read(chunk).add_(owed))
    state.tensors.agree(group, what)
    greetings = handshake.greet(state, group, what)
    loaded = [agent for agent, each in greetings.items() if each.suspended == "replaced"]
    if group.agent == group.members[0]:
        logger.info(
            "Step %d resyncs: weights were loaded, edited or unfrozen.", state.progress.steps
        )
    if loaded and not all(each.suspended for each in greetings.values()):
        warnings.warn(
            f"Other weights were loaded on agents {loaded} alone, and are now being averaged "
            "with those of the rest. Load them on every agent.",
            RuntimeWarning,
            stacklevel=2,
        )
    are_edits = {each.suspended for each in greetings.values()} - {""} == {"edited"}
    shared = _with_edits(state, group, what) if are_edits else None
    start_from(state, group, greetings, None, what, shared)


def _with_edits(state: AgentState, group: ProcessGroup, what: str) -> HostCopy | None:
    """Collective: the shared model, in which the agents' mean replaces each edited tensor."""
    layout, recursion = state.tensors.layout, state.pipeline and state.pipeline.recursion
    is_kept = isinstance(recursion, SharedModel) and recursion.layout.matches(layout)
    told = group.gather(state.progress.edited if is_kept else None, what).values()
    if None in told or not isinstance(recursion, SharedModel):
        return None
    positions = sorted({position for each in told for position in each})
    edited = Layout([layout.tensors[k] for k in positions])
    advice = "An edit inside `with optimizer.shared_model(model, keep=True):` sends nothing."
    mean = transfers.average(group, edited, f"averaging edited weights in {what}", advice=advice)
    transfers.swap(edited, mean)
    shared, state.pipeline = recursion.surrender(), None
    copy_all([shared.tensors[k] for k in positions], [layout.views[k] for k in positions])
    return shared


def keep_last_start(state: AgentState) -> bool:
    """Go on from the last start, unless tensors were replaced or values loaded since."""
    tensors, recursion = state.tensors, state.pipeline.recursion if state.pipeline else None
    if not (recursion and state.channel and recursion.layout.matches(tensors.layout)):
        return False
    if tensors.digests() != state.last_start.digests:
        return False
    tensors.layout = recursion.layout
    return True


def start_from(
    state: AgentState,
    group: ProcessGroup,
    greetings: dict[int, Greeting],
    root: int | None,
    what: str,
    shared: HostCopy | None = None,
) -> None:
    """The rest of any start, after the handshake. With a `root`, its values are copied first.

    A `shared` model that all agents hold spares them sending their parameters.
    """
    first, last_start = greetings[group.members[0]], state.last_start
    building.release(state)
    if state.side:  # the parameters may be others now
        state.side.restart(group)
    state.progress.cancel_resync()
    state.progress.choice = first.choice
    digests = {agent: each.digests for agent, each in greetings.items()}
    if root is not None:
        _copy_from(root, state, group, _adopters(greetings), digests, what)
    exchanged = {agent: digest[0] for agent, digest in digests.items()}
    if bad := [agent for agent, digest in exchanged.items() if digest is None]:
        raise NonFiniteError(f"The parameters of agents {bad} hold NaN or infinity.", bad[0])
    last_start.lineage, last_start.count = first.token, last_start.count + 1
    state.standing.stretch = 1
    if state.config.given.bit_budget is not None:
        state.progress.choice = fitting.choice_within_budget(state, group)
    pipeline = building.build_pipeline(state, group)
    last_start.digests = digests[group.agent]
    if shared and isinstance(pipeline.recursion, SharedModel):
        pipeline.recursion.start_at(shared)
    elif differ(exchanged):  # agents with equal parameters need not send them
        _start_apart(state, group, pipeline.recursion, what)
        last_start.digests = state.tensors.digests()
    else:
        pipeline.recursion.start()
    building.install(state, group, pipeline)
    last_start.unseen = "started"


def _start_apart(
    state: AgentState, group: ProcessGroup, recursion: Recursion | SharedModel, what: str
) -> None:
    """Start where the agents' parameters differ. They travel once, uncompressed."""
    assert state.neighbours is not None
    if isinstance(recursion, SharedModel):
        transfers.swap(recursion.layout, transfers.average(group, recursion.layout, what))
        recursion.start()
        return
    degree = (state.neighbours.mixing.topology.matrix > 0).sum(1).max() - 1
    announce_transfer(group, degree * sum(values.nbytes for values in recursion.base), what)
    recursion.start()
    for chunk, values in zip(recursion.layout.chunks, recursion.base, strict=True):
        recursion.mix_start(chunk, transfers.mix_exactly(group, state.neighbours, values, what))
    recursion.finish_mixed_start()


def _copy_from(
    root: int,
    state: AgentState,
    group: ProcessGroup,
    adopters: list[int],
    digests: dict[int, list[int | None]],
    what: str,
) -> None:
    """Copy each layout in which an adopter differs from the root, and update the `digests`."""
    for index, layout in enumerate((state.tensors.layout, state.tensors.frozen)):
        if any(digests[k][index] != digests[root][index] for k in adopters):
            state.tensors.copy_layout(layout, group, root, adopters, what)
            for k in adopters:
                digests[k][index] = digests[root][index]


def _adopters(greetings: dict[int, Greeting]) -> list[int]:
    return [agent for agent, greeting in greetings.items() if greeting.adopts]
