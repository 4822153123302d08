"""An agent's own part of a state dict: its format, saving it, and taking it up at the first step.

It is under the key "actc".
"""

import contextlib
import copy
import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from ..._utils import archive, buffer_pool
from ..._utils.archive import in_memory
from ...cluster.agreement import by_value, differ
from ...cluster.process_group import ProcessGroup
from ...errors import CheckpointError
from ...method import Totals
from ...shared_model.log import checksum_of
from ...shared_model.weights import HostCopy
from ...theory import Rates
from . import methods, starts
from .state import AgentState

logger = logging.getLogger(__name__)

WHAT = "the first step()"
UNCHECKED = "unchecked"  # in place of a digest
_OTHER_PARAMETERS = "the parameters are not the saved ones"
# Version 1 lacks `ancestry`. Up to version 2, the shared model has no checksums and no stacks.
# Version 4 adds the `clock` of the own pace, and version 5 the owners' factors.
# From version 6 on, those and the shared model's residuals have 16 bits.
# Version 7 adds the gradients' sizes under Lion, Muon and their like.
STATE_VERSION = 7
NOBODY = -1  # in place of an agent, for a state that any may load


@dataclass
class Exact:
    """What an agent needs to go on as if it had never stopped."""

    #: Those of a checkpoint stay in its file until the first step, when the old ones are gone.
    buffers: Sequence[Tensor | archive.Stored]
    #: Only this agent's own messages are kept: they are sent again on resuming, so that saving
    #: never has to wait for a neighbour.
    in_flight: Sequence[Tensor | archive.Stored]
    zeta: float
    fingerprint: str  # of the settings and the members; empty in a borrowed state
    digest: int | str | None  # of the parameters
    beta: float = 0.0
    #: The side channel's state, if it has any.
    side: dict[str, Any] | None = None
    #: Whether small matrices share fragments of the shared model.
    may_stack: bool = False


@dataclass
class Snapshot:
    """An agent's saved state. The names of its fields are the keys of a stored format."""

    agent: int
    agents: int
    steps: int
    rounds: int
    local: int
    lineage: str
    totals: Totals
    #: Without it, loading leads to a resync.
    exact: Exact | None = None
    #: Which parameters are exchanged, if the loop has frozen or unfrozen any.
    trained: list[bool] | None = None
    #: The options that the tuner has set, if any.
    choice: dict[str, Any] | None = None
    #: An `Ancestry` as JSON.
    ancestry: dict[str, Any] | None = None
    #: At the own pace: the job's "founders", and the examples that it has "dealt".
    clock: dict[str, Any] | None = None
    #: It came from another agent, without the weights. No file holds such a state.
    is_lent: bool | None = None

    def to_dict(self) -> dict[str, Any]:
        """Tensors and primitives alone."""
        flat = {
            "version": STATE_VERSION,
            **vars(self),
            "totals": dict(vars(self.totals)),
        }
        del flat["exact"]
        flat |= archive.in_memory(vars(self.exact)) if self.exact else {"buffers": None}
        for name in ("trained", "choice", "side", "ancestry", "clock", "is_lent"):
            if flat.get(name) is None:
                flat.pop(name, None)
        return flat

    @classmethod
    def from_dict(cls, state: Any, agent: int, agents: int) -> "Snapshot":
        """Check that `state` is whole, and that this agent may use it."""
        if not isinstance(state, Mapping) or "version" not in state:
            raise CheckpointError("This is not an ACTC state. Load what state_dict() returned.")
        if state["version"] not in range(1, STATE_VERSION + 1):
            raise CheckpointError(
                f"This ACTC state has version {state['version']}, and this release reads up to "
                f"{STATE_VERSION}. Upgrade actc_torch."
            )
        is_exact = state.get("buffers") is not None
        needed = _required(cls) | (_required(Exact) if is_exact else {"buffers"})
        if missing := sorted(needed - state.keys()):
            raise CheckpointError(f"This ACTC state lacks {missing}. Load a whole state_dict().")
        # Frameworks save rank 0's for all. Any other is a mix-up.
        if state["agents"] == agents and state["agent"] not in (agent, 0, NOBODY):
            raise CheckpointError(
                f"This is the state of rank {state['agent']}, loaded on rank {agent}. Each agent "
                "has a state of its own: save and load one per rank, as actc.save_checkpoint does, "
                "or else load rank 0's on all."
            )
        exact = Exact(**_fields_of(Exact, state)) if is_exact else None
        values = _fields_of(cls, state)
        values.update(totals=Totals(**state["totals"]), exact=exact)
        return cls(**values)


def read_shared_model(path: str, like: Sequence[Tensor]) -> list[Tensor] | None:
    """What may be the shared model in a checkpoint file, if that is on this host and fits."""
    with contextlib.suppress(CheckpointError, OSError, LookupError, TypeError, AttributeError):
        if Path(path).suffix == ".ckpt" and Path(path).is_file():
            contents = archive.read_lazily(Path(path), is_checked=False)
            optimizer = contents.get("optimizer") or contents["optimizers"][0]
            stored = optimizer["actc"]["buffers"][: len(like)]
            if len(stored) == len(like) and all(map(archive.Stored.fits, stored, like)):
                return archive.in_memory(stored)
    return None


def _required(record: type) -> set[str]:
    return {f.name for f in fields(record) if f.default is f.default_factory is MISSING}


def _fields_of(record: type, state: Mapping[str, Any]) -> dict[str, Any]:
    return {f.name: state[f.name] for f in fields(record) if f.name in state}


def take_snapshot(state: AgentState, group: ProcessGroup, is_exact: bool) -> Snapshot:
    """The agent's state. It has the buffers for an exact resume if `is_exact` and if it can."""
    progress, placement, tensors = state.progress, state.config.placement, state.tensors
    position = progress.steps, progress.rounds, progress.local, state.last_start.lineage
    totals = replace(state.totals, other=state.totals.other + group.meter.bytes)
    snapshot = Snapshot(placement.agent, placement.agent_count, *position, totals)
    snapshot.choice = dict(progress.choice) or None
    snapshot.ancestry = progress.ancestry.at(progress.steps).to_json()
    if state.own_paced:
        snapshot.clock = {"founders": state.clock.founders, "dealt": state.dealer.totals()}
    if tensors.selection and placement.agent_count > 1:
        snapshot.trained = tensors.selection.to_remember()
    is_settled = progress.rounds >= progress.resume_round and not progress.awaits_resync
    method = state.method
    is_running = method and method.is_open and (group.peers or method.runs_alone) and is_settled
    if method and is_exact and is_running and tensors.layout.follow():
        snapshot.exact = Exact(
            *method.saved(),
            zeta=method.rates.zeta,
            beta=method.rates.beta,
            may_stack=state.config.may_stack,
            fingerprint=starts.state_fingerprint(state, group),
            digest=tensors.layout.digest(),
            side=state.side.state_dict() if state.side else None,
        )
    return snapshot


def find_shared_model(state: AgentState, loaded: Snapshot | None) -> list[Tensor] | None:
    """A copy of the shared model for each chunk, or None if the parameters are the best there is.

    A state that was loaded, and has yet to be taken up, has the one that counts.
    """
    layout, model, progress = state.tensors.layout, state.shared, state.progress
    if loaded is not None:
        saved = saved_shared_model(state, loaded)
        return layout.in_chunks(saved.flat) if saved else None
    # Before the first step, and while it is suspended, the agent may hold weights that were loaded.
    if model and progress.steps and not progress.suspended:
        buffer_pool.release_idle()
        with model.replica() as replica:
            copies = zip(layout.flat_zeros(), replica.shared.flat, strict=True)
            return layout.in_chunks([target.copy_(source) for target, source in copies])
    return None


def saved_shared_model(state: AgentState, saved: Snapshot) -> HostCopy | None:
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
    shared = saved_shared_model(state, saved) if saved else None
    if not any(group.gather(shared is not None, WHAT).values()):
        return None
    shared = shared or HostCopy.of_parameters(state.tensors.layout)
    return None if differ(group.gather([*map(checksum_of, shared.flat)], WHAT)) else shared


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
    progress.move_to(saved.steps, saved.rounds, saved.local, saved.ancestry, len(group.members))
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
    greetings = starts.greet(state, group, WHAT, position=position, why_resync=reason)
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
    methods.release(state)
    shared = _common_shared_model(state, group, saved) if rounds else None
    starts.start_from(state, group, greetings, first if broadcast else None, WHAT, shared)


def _why_resync(state: AgentState, group: ProcessGroup, saved: Snapshot | None) -> str | None:
    if saved is None:
        return None if starts.keep_last_start(state) else "the parameters have changed"
    if saved.agent not in (group.agent, NOBODY):
        return f"agent {group.agent} loaded the state of rank {saved.agent}"
    if saved.exact is None or not saved.exact.fingerprint:
        return "the saved state does not continue exactly on these agents"
    if saved.exact.fingerprint != starts.state_fingerprint(state, group):
        return "the agents, the graph, the model or an option changed"
    if saved.exact.digest not in (UNCHECKED, state.tensors.layout.digest()):
        return _OTHER_PARAMETERS
    return None


def _resume(state: AgentState, group: ProcessGroup, lineage: str, saved: Exact) -> None:
    methods.release(state)
    state.last_start.note(lineage, "resumed")
    state.standing.stretch = 1
    state.config.may_stack = saved.may_stack or not state.config.options.cycle
    method = methods.build(state, group, Rates(saved.zeta, saved.beta))
    method.restore(saved.buffers)
    methods.install(state, group, method, in_memory(saved.in_flight))
    if state.side:
        state.side.resume(group, state.progress, saved.side)
