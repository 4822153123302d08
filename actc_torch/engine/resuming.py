"""Saving an agent, and taking up at the first step what was loaded since it was built."""

import logging
import warnings
from dataclasses import replace

from ..cluster.process_group import ProcessGroup
from ..errors import CheckpointError
from ..theory import Rates
from . import handshake
from .snapshot import NOBODY, Exact, Snapshot
from .state import AgentState

logger = logging.getLogger(__name__)

UNCHECKED = "unchecked"  # in place of a digest
_OTHER_PARAMETERS = "the parameters are not the saved ones"


def take(node: AgentState, mesh: ProcessGroup, exact: bool) -> Snapshot:
    progress, passes, channel = node.progress, node.passes, node.channel
    position = progress.steps, progress.rounds, progress.local
    totals = replace(node.totals, other=node.totals.other + mesh.meter.bytes)
    snapshot = Snapshot(node.agent, node.agents, *position, node.lineage, totals)
    snapshot.choice = dict(progress.choice) or None
    if node.selection and node.agents > 1:
        snapshot.trained = node.selection.to_remember()
    is_unsettled = progress.rounds < progress.resume_round or progress.awaits_restart
    if exact and passes and channel and mesh.peers and not is_unsettled and node.layout.follow():
        chunks = range(len(node.layout.chunks))
        snapshot.exact = Exact(
            buffers=node.buffers(),
            in_flight=[channel.outbox(r, k).clone() for r in channel.in_flight for k in chunks],
            zeta=node.wiring.rates.zeta,
            beta=node.wiring.rates.beta,
            fingerprint=node.fingerprint(mesh),
            digest=node.layout.digest(),
        )
    return snapshot


def is_current(saved: Snapshot, node: AgentState) -> bool:
    """Whether it was taken at this very point, as when a framework round-trips the state."""
    now = node.progress
    same = (saved.steps, saved.rounds, saved.local) == (now.steps, now.rounds, now.local)
    return same and saved.lineage == node.lineage


def move_to(saved: Snapshot, node: AgentState) -> None:
    progress = node.progress
    if progress.rounds_before_load is None:
        progress.rounds_before_load = progress.rounds
    progress.steps, progress.rounds, progress.local = saved.steps, saved.rounds, saved.local
    progress.last_active, progress.resume_round, progress.stop_round = saved.rounds, 0, 0
    progress.cancel_restart()
    node.totals = saved.totals


def begin(node: AgentState, mesh: ProcessGroup, saved: Snapshot | None) -> None:
    """Go on as the agents are, or from `saved` exactly, or else through a resync."""
    what, rounds = "the first step()", node.progress.rounds
    position = f"round {rounds} of run {saved.lineage}" if saved else f"no state (round {rounds})"
    if node.selection:
        node.selection.include(saved.trained or () if saved else ())
    if saved:
        node.progress.choice = saved.choice or {}
        node.adopt_choice()
    node.agree_on_tensors(mesh, what)
    obstacle = _obstacle(node, mesh, saved)
    greetings = node.shake_hands(mesh, what, position=position, obstacle=obstacle)
    if handshake.differ(positions := {k: each.position for k, each in greetings.items()}):
        raise CheckpointError(
            f"The agents loaded states from different steps or runs: "
            f"{handshake.by_value(positions)}. Load on every agent what it saved at one and "
            "the same step; actc.load_checkpoint does that."
        )
    broadcast = node.options.init == "broadcast" and not rounds
    if broadcast and not node.progress.steps:
        node.copy_the_rest(mesh, mesh.members[0], mesh.members, what)
    obstacles = [each.obstacle for each in greetings.values() if each.obstacle]
    if not obstacles:
        if saved and saved.exact:
            _resume(node, mesh, saved.lineage, saved.exact)
        return
    if saved and rounds:
        logger.warning("Resuming through a resync, because %s.", obstacles[0])
    if obstacle == _OTHER_PARAMETERS and set(obstacles) == {obstacle}:
        warnings.warn(
            f"The parameters of agent {node.agent} are not those that its optimizer state was "
            "saved with, so training restarts from them by a resync. For an exact resume, "
            "also load the model that this agent saved at the same step.",
            RuntimeWarning,
            stacklevel=2,
        )
    node.start_from(mesh, greetings, mesh.members[0] if broadcast else None, what)


def _obstacle(node: AgentState, mesh: ProcessGroup, saved: Snapshot | None) -> str | None:
    if saved is None:
        return None if node.keep_start() else "the parameters have changed"
    if saved.agent not in (node.agent, NOBODY):
        return f"agent {node.agent} loaded the state of rank {saved.agent}"
    if saved.exact is None:
        return "the saved state does not continue exactly on these agents"
    if saved.exact.fingerprint != node.fingerprint(mesh):
        return "the agents, the graph, the model or an option changed"
    if saved.exact.digest not in (UNCHECKED, node.layout.digest()):
        return _OTHER_PARAMETERS
    return None


def _resume(node: AgentState, mesh: ProcessGroup, lineage: str, saved: Exact) -> None:
    node.let_go()
    node.lineage, node.has_just, rounds = lineage, "resumed", node.progress.rounds
    recursion = node.wire(mesh, Rates(saved.zeta, saved.beta))
    channel = node.open(mesh, recursion)
    for buffer, values in zip(node.buffers(), saved.buffers, strict=True):
        buffer.copy_(values)
    chunks = len(node.layout.chunks)
    first = rounds + 1 - len(saved.in_flight) // chunks
    for place, payload in enumerate(saved.in_flight):  # the neighbours still need it
        later, chunk = divmod(place, chunks)
        channel.outbox(first + later, chunk).copy_(payload)
        channel.send(first + later, chunk, (rounds, 0))
