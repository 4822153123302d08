"""The handshake before every start: agents compare their settings before a message needs them."""

import hashlib
import secrets
import sys
from dataclasses import dataclass
from typing import Any

from ..._utils.hashing import fingerprint
from ...cluster.agreement import DECODING, Settings, differences
from ...cluster.process_group import ProcessGroup
from ...compression import per_agent
from ...errors import MismatchError
from ...gossip.backends.decoding_check import decode_test_vector
from ...options import DECLARATIONS, Options
from ...parameters import naming
from ...transport.frames import WIRE_VERSION
from .state import AgentState


@dataclass
class Greeting:
    """What an agent tells the others in a handshake."""

    settings: Settings
    digests: list[int | None]  # of the exchanged tensors, and of the frozen ones
    token: str  # the first member's becomes the lineage of this start
    position: int | str  # in the run, for the caller to compare
    why_resync: str | None  # if it cannot simply go on
    adopts: bool  # whether it takes the values of the agent that the others copy
    suspended: str  # this and the next are as in `Progress`
    choice: dict[str, Any]


def greet(
    state: AgentState,
    group: ProcessGroup,
    what: str,
    *,
    position: int | str = "",
    why_resync: str | None = None,
    adopts: bool = True,
) -> dict[int, Greeting]:
    """Collective: every member's greeting. Raises MismatchError if their settings differ."""
    told = settings(state), state.tensors.digests(), secrets.token_hex(8), position, why_resync
    own = Greeting(*told, adopts, state.progress.suspended, state.progress.choice)
    greetings = {agent: Greeting(**each) for agent, each in group.gather(vars(own), what).items()}
    if problem := differences({agent: each.settings for agent, each in greetings.items()}):
        raise MismatchError(problem)
    return greetings


def settings(state: AgentState) -> Settings:
    """All that the agents must have in common."""
    given, device = state.config.given, state.tensors.layout.chunks[0].device
    compressors = per_agent(given.compressor, state.config.placement.founders)
    by_spec = {each.spec: each for each in compressors}
    # These make it stand in for DDP, as `wrap` does. The paper lets each agent have its own rate.
    is_like_ddp = given.clip_jointly or given.count_skipped_steps or given.scale_by_usage
    selection = state.tensors.selection if is_like_ddp else None
    return _describe(state, given) | {
        **(selection.hyperparameters if selection else {}),
        "frozen parameters": state.tensors.frozen.size,
        "byte order": sys.byteorder,
        DECODING: [x for each in by_spec.values() for x in decode_test_vector(each, device)],
    }


def state_fingerprint(state: AgentState, group: ProcessGroup) -> str:
    """A hash that stays the same exactly as long as saved buffers mean what they meant."""
    passing = [name for name, each in DECLARATIONS.items() if each.scope != "state"]
    described = _describe(state, state.config.options)
    if group.relayed and state.config.options.cycle:
        described["relayed"] = group.relayed
    return fingerprint([{k: v for k, v in described.items() if k not in passing}, group.members])


def _describe(state: AgentState, options: Options) -> Settings:
    """Saved states hold a fingerprint of this, so its names and their order must stay."""
    graph, placement, layout = state.config.graph, state.config.placement, state.tensors.layout
    is_listed = isinstance(options.compressor, list | tuple)
    count = len(options.compressor) if is_listed else placement.founders  # type: ignore[arg-type]
    compressors = per_agent(options.compressor, count)
    specs = [compressor.spec for compressor in compressors]
    weights = hashlib.sha256(graph.matrix.round(9).tobytes()).hexdigest()[:8]
    sizes = [[c.for_dtype(k.dtype).nbytes(k.size) for k in layout.chunks] for c in compressors]
    resolved = {
        "topology": f"{graph.family or 'custom'} ({graph.size} agents, weights {weights})",
        "compressor": specs[0] if len(set(specs)) == 1 else specs,
    }
    described: Settings = {
        "wire format": WIRE_VERSION,
        "number of parameter tensors": len(layout.tensors),
        **{f"parameter {k}": shape for k, shape in enumerate(layout.description)},
        **options.agreed() | resolved,
        "message sizes": fingerprint(sizes),
    }
    if state.tensors.model is not None:
        names = naming.names_in(state.tensors.model)
        for k, tensor in enumerate(layout.tensors):
            name = names[id(tensor)][0] if id(tensor) in names else "(outside the model)"
            described[f"parameter {k}"] = f"{name} {layout.description[k]}"
    if state.corrections:
        described |= state.corrections.describe(layout.tensors)
    if placement.size > 1:
        described["part of the node"] = f"{placement.index + 1} of {placement.size}"
    return described
