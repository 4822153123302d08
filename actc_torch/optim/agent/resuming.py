"""Saving an agent's state, and taking up at the first step what has been loaded."""

import copy
import logging
import warnings
from dataclasses import replace

from torch import Tensor

from ..._utils import buffer_pool
from ..._utils.ancestry import Ancestry
from ..._utils.archive import in_memory
from ..._utils.hashing import fingerprint
from ...cluster.agreement import by_value, differ
from ...cluster.process_group import ProcessGroup
from ...errors import CheckpointError
from ...shared_model.driver import Cycle
from ...shared_model.history import version_of
from ...shared_model.storage import HostCopy
from ...theory import Rates
from . import building, handshake, starting
from .snapshot import NOBODY, Exact, Snapshot
from .state import AgentState, SharedPipeline

logger = logging.getLogger(__name__)

WHAT = "the first step()"
UNCHECKED = "unchecked"  # in place of a digest
_OTHER_PARAMETERS = "the parameters are not the saved ones"


def take_snapshot(state: AgentState, group: ProcessGroup, is_exact: bool) -> Snapshot:
    """The agent's state. It has the buffers for an exact resume if `is_exact` and if it can."""
    progress, placement, tensors = state.progress, state.config.placement, state.tensors
    position = progress.steps, progress.rounds, progress.local, state.last_start.lineage
    totals = replace(state.totals, other=state.totals.other + group.meter.bytes)
    snapshot = Snapshot(placement.agent, placement.agent_count, *position, totals)
    snapshot.choice = dict(progress.choice) or None
    snapshot.ancestry = progress.ancestry.at(progress.steps).to_json()
    if tensors.selection and placement.agent_count > 1:
        snapshot.trained = tensors.selection.to_remember()
    is_settled = progress.rounds >= progress.resume_round and not progress.awaits_resync
    pipeline, channel, neighbours = state.pipeline, state.channel, state.neighbours
    is_running = pipeline and channel and (group.peers or isinstance(channel, Cycle)) and is_settled
    if is_exact and is_running and tensors.layout.follow():
        assert pipeline and channel and neighbours
        snapshot.exact = Exact(
            buffers=pipeline.buffers(),
            in_flight=channel.saved_messages(),
            zeta=neighbours.mixing.rates.zeta,
            beta=neighbours.mixing.rates.beta,
            fingerprint=handshake.state_fingerprint(state, group),
            digest=tensors.layout.digest(),
            side=state.side.state_dict() if state.side else None,
        )
    return snapshot


def find_shared_model(state: AgentState, loaded: Snapshot | None) -> list[Tensor] | None:
    """A copy of the shared model for each chunk, or None if the parameters are the best there is.

    A state that was loaded, and has yet to be taken up, has the one that counts.
    """
    layout, pipeline, progress = state.tensors.layout, state.pipeline, state.progress
    if loaded is not None:
        saved = _saved_shared_model(state, loaded)
        return layout.in_chunks(saved.flat) if saved else None
    # Before the first step, and while it is suspended, the agent may hold weights that were loaded.
    if isinstance(pipeline, SharedPipeline) and progress.steps and not progress.suspended:
        buffer_pool.release_idle()
        copies = zip(layout.flat_zeros(), pipeline.recursion.shared.flat, strict=True)
        return layout.in_chunks([target.copy_(source) for target, source in copies])
    return None


def _saved_shared_model(state: AgentState, saved: Snapshot) -> HostCopy | None:
    """A copy of it, if the snapshot has one and belongs to the present parameters."""
    layout = state.tensors.layout
    has_cycle = state.config.given.cycle or "cycle" in (saved.choice or {})
    if not (has_cycle and saved.exact and saved.exact.digest in (UNCHECKED, layout.digest())):
        return None
    shared, stored = HostCopy(layout), saved.exact.buffers[: len(layout.dtypes)]
    if [(e.shape, e.dtype) for e in stored] != [(e.shape, e.dtype) for e in shared.flat]:
        return None
    for target, values in zip(shared.flat, stored, strict=True):
        target.copy_(in_memory(values, target))
    return shared


def _common_shared_model(
    state: AgentState, group: ProcessGroup, saved: Snapshot | None
) -> HostCopy | None:
    """Collective: the shared model that all agents have loaded, if they have.

    One that has loaded only a framework's checkpoint has it in its parameters.
    """
    shared = _saved_shared_model(state, saved) if saved else None
    if not any(group.gather(shared is not None, WHAT).values()):
        return None
    shared = shared or HostCopy.of_parameters(state.tensors.layout)
    return None if differ(group.gather([*map(version_of, shared.flat)], WHAT)) else shared


def is_current(saved: Snapshot, state: AgentState) -> bool:
    """Whether it was taken at this very point, as when a framework round-trips the state."""
    now = state.progress
    same = (saved.steps, saved.rounds, saved.local) == (now.steps, now.rounds, now.local)
    return same and saved.lineage == state.last_start.lineage


def reload_current(saved: Snapshot, state: AgentState) -> None:
    """Load a snapshot that `is_current`. If it is this agent's own, nothing has to change."""
    progress, placement = state.progress, state.config.placement
    if saved.exact and saved.exact.fingerprint and saved.agent == placement.agent:
        if progress.resync_round <= progress.rounds:  # what was loaded before it is undone
            progress.cancel_resync()
    elif progress.steps + progress.rounds and placement.agent_count > 1:
        # The others cannot know that this agent has loaded, and may have loaded nothing.
        progress.request_resync("loaded")


def move_to(saved: Snapshot, state: AgentState, group: ProcessGroup) -> Snapshot:
    """Set the agent's counters from a snapshot, and return a copy of it to pass to `begin`."""
    saved, progress, placement = copy.deepcopy(saved), state.progress, state.config.placement
    if saved.agents != placement.agent_count:
        saved.agent, saved.agents = placement.agent, placement.agent_count
    if progress.steps:  # the saved count may have these bytes already
        group.meter.bytes = 0
    # All agents give the new branch one name, however many states each loads before it steps.
    before, name = progress.ancestry.at(progress.steps), progress.ancestry.name
    if progress.rounds_before_load is None:
        progress.rounds_before_load, name = progress.rounds, fingerprint(name)
    loaded = Ancestry.from_json(saved.ancestry, saved.steps).dropping([before])
    progress.ancestry = loaded.fork(name, len(group.members))
    progress.steps, progress.rounds, progress.local = saved.steps, saved.rounds, saved.local
    progress.last_active, progress.resume_round, progress.stop_round = saved.rounds, 0, 0
    progress.cancel_resync()
    state.totals = saved.totals
    if state.side and saved.exact and saved.agent == placement.agent:
        state.side.load_sums(saved.exact.side, preceding_the_step=True)
    return saved


def begin(state: AgentState, group: ProcessGroup, saved: Snapshot | None) -> None:
    """Collective: go on as the agents are, or from `saved` exactly, or else through a resync."""
    progress, tensors, first = state.progress, state.tensors, group.members[0]
    rounds = progress.rounds
    position = f"round {rounds} of run {saved.lineage}" if saved else f"no state (round {rounds})"
    if tensors.selection:
        tensors.selection.include(saved.trained or () if saved else ())
    if saved:
        progress.choice = state.config.adopt(saved.choice or {})
    tensors.agree(group, WHAT)
    reason = _why_resync(state, group, saved)
    greetings = handshake.greet(state, group, WHAT, position=position, why_resync=reason)
    if differ(positions := {k: each.position for k, each in greetings.items()}):
        raise CheckpointError(
            f"The agents loaded states from different steps or runs: "
            f"{by_value(positions)}. Load on every agent what it saved at one and "
            "the same step; actc.load_checkpoint does that."
        )
    if state.side:
        state.side.restart(group)
    broadcast = state.config.options.init == "broadcast" and not rounds
    if broadcast and not progress.steps:
        tensors.copy_the_rest(group, first, group.members, WHAT)
    reasons = [each.why_resync for each in greetings.values() if each.why_resync]
    if not reasons:
        if saved and saved.exact:
            _resume(state, group, saved.lineage, saved.exact)
        return
    if saved and rounds:
        logger.warning("Resuming through a resync, because %s.", reasons[0])
    if reason == _OTHER_PARAMETERS and set(reasons) == {reason}:
        warnings.warn(
            f"The parameters of agent {group.agent} are not those that its optimizer state was "
            "saved with, so training restarts from them by a resync. For an exact resume, "
            "also load the model that this agent saved at the same step.",
            RuntimeWarning,
            stacklevel=2,
        )
    building.release(state)
    shared = _common_shared_model(state, group, saved) if rounds else None
    starting.start_from(state, group, greetings, first if broadcast else None, WHAT, shared)


def _why_resync(state: AgentState, group: ProcessGroup, saved: Snapshot | None) -> str | None:
    if saved is None:
        return None if starting.keep_last_start(state) else "the parameters have changed"
    if saved.agent not in (group.agent, NOBODY):
        return f"agent {group.agent} loaded the state of rank {saved.agent}"
    if saved.exact is None or not saved.exact.fingerprint:
        return "the saved state does not continue exactly on these agents"
    if saved.exact.fingerprint != handshake.state_fingerprint(state, group):
        return "the agents, the graph, the model or an option changed"
    if saved.exact.digest not in (UNCHECKED, state.tensors.layout.digest()):
        return _OTHER_PARAMETERS
    return None


def _resume(state: AgentState, group: ProcessGroup, lineage: str, saved: Exact) -> None:
    building.release(state)
    state.last_start.lineage, state.last_start.unseen = lineage, "resumed"
    state.last_start.count, state.standing.stretch = state.last_start.count + 1, 1
    pipeline = building.build_pipeline(state, group, Rates(saved.zeta, saved.beta))
    pipeline.restore(saved.buffers)
    building.install(state, group, pipeline, in_memory(saved.in_flight))
    if state.side:
        state.side.resume(group, state.progress, saved.side)
