"""Building an agent's pipeline and channel for the agents that are present."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils import buffer_pool
from ..._utils.hashing import fingerprint
from ...cluster.agreement import by_value, differ
from ...cluster.process_group import ProcessGroup
from ...compression import compact_eden
from ...errors import GraphSplitError, MismatchError
from ...gossip.backends.selection import Backends
from ...gossip.channel import Channel
from ...gossip.corrections import moments, tracking
from ...gossip.corrections.side_payload import SidePayloads
from ...gossip.neighbours import Neighbours, graph_among
from ...gossip.recursions import make_recursion
from ...shared_model import short_steps
from ...shared_model.driver import Cycle
from ...shared_model.plan import Ownership, Plan
from ...shared_model.rates import TensorKind
from ...shared_model.state import SharedModel
from ...theory import Rates
from .state import AgentState, Pipeline, SharedPipeline
from .statistics import OmegaEstimate

# Under the shared model, a residual that is paid back more slowly than it could be adds less noise.
_SHARE_OF_ZETA = 0.45


def warm_up(state: AgentState) -> None:
    """Compile or load every kernel that rounds will need, before any other agent waits for it."""
    config, layout, options = state.config, state.tensors.layout, state.config.options
    if options.cycle or config.tunable_with_a_cycle:
        compact_eden.compile_kernel()
    if options.cycle:
        compact_eden.compact(config.compressors[0]).roundtrip(torch.zeros(1, device="cpu"))
        return
    Backends(layout, config.compressors).warm_up(options.may_stagger)
    if layout.chunks[0].device.type == "cpu":  # elsewhere their codecs are plain torch
        if options.mix_moments:
            moments.compile_codec()
        if options.track_gradients:
            tracking.compile_codec()


def release(state: AgentState) -> None:
    """Free the old buffers before new ones are made. No agent may still be sending."""
    if state.channel is not None:
        state.channel.retire()
    state.channel = state.pipeline = state.interrupted = state.replica = None
    buffer_pool.release_idle()
    if state.corrections:
        state.corrections.release()


def tensor_kinds(state: AgentState) -> list[TensorKind]:
    """How the shared-model recursion would treat each tensor that rounds exchange."""
    tensors, model = state.tensors.layout.tensors, state.tensors.model
    if state.corrections:
        return state.corrections.classify(tensors, model)
    return short_steps.classify(tensors, {}, model)


def find_ownership(state: AgentState, group: ProcessGroup) -> Ownership:
    """The fragments and their owners, under the options in force."""
    config, kinds = state.config, tensor_kinds(state)
    agents, weights = config.placement.founders, config.options.ownership
    spared = relayed_agents(state, group)
    return Ownership(kinds, config.compressors[0], agents, group.members, weights, spared)


def relayed_agents(state: AgentState, group: ProcessGroup) -> list[int]:
    """Those that own nothing, so that no message needs a relay. The user's own shares hold."""
    return [] if state.config.given.ownership else group.relayed


@torch.inference_mode(False)  # a regrouping may happen during an evaluation
def build_pipeline(
    state: AgentState, group: ProcessGroup, saved: Rates | None = None
) -> Pipeline | SharedPipeline:
    """Collective: a pipeline with its buffers at 0. `saved` rates take the place of new ones."""
    config, layout = state.config, state.tensors.layout
    state.progress.choice = config.adopt(state.progress.choice, state.standing.stretch)
    if config.options.cycle:
        return _build_shared(state, group, saved)
    mixing = _find_neighbours(state, group, saved, config.options.lag).mixing
    side_payloads = []
    if state.corrections:
        side_payloads = state.corrections.build(layout.tensors, config.options, mixing)
    backends = Backends(layout, config.compressors)
    backends.warn_without_triton()
    recursion = make_recursion(config.options, mixing, layout, backends)
    measured = OmegaEstimate(len(layout.chunks))
    return Pipeline(recursion, backends, SidePayloads(side_payloads), measured)


def _build_shared(state: AgentState, group: ProcessGroup, saved: Rates | None) -> SharedPipeline:
    config, layout, options = state.config, state.tensors.layout, state.config.options
    kinds, compressor = tensor_kinds(state), config.compressors[group.agent]
    plan = Plan(find_ownership(state, group), options.cycle, options.parts, options.delay)
    if differ(plans := group.gather(fingerprint(plan.describe()), "sharing out the model")):
        raise MismatchError(
            f"The agents would cut the model into different fragments: {by_value(plans)}. Give "
            "every agent the same kinds of layers and the same optimizer."
        )
    omega = compressor.typical_omega(max(slot.fragment.size for slot in plan.slots))
    zeta = _SHARE_OF_ZETA / (1 + omega) if options.zeta == "auto" else options.zeta
    neighbours = _find_neighbours(
        state, group, saved or Rates(zeta, 0.0), plan.gap + plan.delay - 1
    )
    inner, agents = None, len(group.members)
    if state.corrections:
        inner = state.corrections.build_short_steps(layout.tensors, kinds, agents, plan.cycle)
    shares, zeta = neighbours.objective_shares, neighbours.mixing.rates.zeta
    is_elastic = options.on_failure == "continue"
    recursion = SharedModel(plan, layout, group.agent, shares, zeta, inner, is_elastic)
    return SharedPipeline(recursion, OmegaEstimate(len(plan.turns)))


def _find_neighbours(
    state: AgentState, group: ProcessGroup, rates: Rates | None, lag: int
) -> Neighbours:
    config, members, options = state.config, group.members, state.config.options
    try:
        topology = graph_among(members, config.graph, options)
    except GraphSplitError as error:
        state.last_start.split = error
        raise
    state.last_start.split = None
    entries = max(chunk.size for chunk in state.tensors.layout.chunks)
    omegas = {member: config.compressors[member].typical_omega(entries) for member in members}
    own = rates or options.rates(topology, list(omegas.values()))
    # Hosts may round differently, and the rates have to be the same to the last bit.
    rates = Rates(*group.gather(own, "choosing zeta")[members[0]])
    neighbours = Neighbours(group.agent, topology, omegas, rates, options, lag)
    is_first, state.neighbours = state.neighbours is None, neighbours
    if is_first and group.agent == members[0]:
        neighbours.report_objective()
    if is_first and (options.zeta, options.beta) != ("auto", "auto"):
        neighbours.warn_if_unstable()
    return neighbours


def install(
    state: AgentState,
    group: ProcessGroup,
    pipeline: Pipeline | SharedPipeline,
    in_flight: Sequence[Tensor] = (),
) -> None:
    """Collective: open a channel for the pipeline's messages, and let rounds use both.

    After a resume, the other agents still need what was `in_flight`.
    """
    if isinstance(pipeline, SharedPipeline):
        state.pipeline, seed = pipeline, state.config.options.seed  # it has taken over the buffers
        state.channel = Cycle(group, pipeline.recursion, pipeline.measured, seed, in_flight)
        state.channel.repeat(state.progress, state.horizon)
    else:
        state.channel, state.pipeline = _open_channel(state, group, pipeline), pipeline
        if in_flight:
            state.channel.repeat(in_flight, state.progress.rounds)


def _open_channel(state: AgentState, group: ProcessGroup, pipeline: Pipeline) -> Channel:
    assert state.neighbours is not None
    options, neighbours = state.config.options, state.neighbours

    def payload_sizes(agent: int) -> list[int]:
        compressor, part_sizes = state.config.compressors[agent], pipeline.recursion.part_sizes
        *first, last = (
            max(map(compressor.for_dtype(chunk.dtype).nbytes, part_sizes(chunk)))
            for chunk in state.tensors.layout.chunks
        )
        return [*first, last + pipeline.side_payloads.nbytes]

    incoming = {sender: payload_sizes(sender) for sender in neighbours.senders}
    # That a receive is posted takes as long to reach the sender as a message does.
    depth = 2 * options.delay + 2 if options.is_staggered else options.lag + 1
    return Channel(group, payload_sizes(group.agent), incoming, neighbours.receivers, depth)
