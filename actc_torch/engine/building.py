"""Building an agent's pipeline and channel for the agents that are present, and replacing them."""

from typing import Any

import torch

from ..backends.selection import Backends
from ..cluster.channel import Channel
from ..cluster.process_group import ProcessGroup
from ..corrections import moments, tracking
from ..corrections.side_payload import SidePayloads
from ..errors import GraphSplitError
from ..recursions import make_recursion
from ..theory import Rates
from .neighbours import Neighbours, graph_among
from .state import AgentState, Pipeline
from .statistics import OmegaEstimate


def warm_up(state: AgentState) -> None:
    """Compile or load every kernel that rounds will need, before any other agent waits for it."""
    layout, options = state.tensors.layout, state.config.options
    Backends(layout, state.config.compressors).warm_up(options.may_stagger)
    if layout.chunks[0].device.type == "cpu":  # elsewhere their codecs are plain torch
        if options.mix_moments:
            moments.compile_codec()
        if options.track_gradients:
            tracking.compile_codec()


def release(state: AgentState) -> None:
    """Free the old buffers before new ones are made. No agent may still be sending."""
    if state.channel is not None:
        state.channel.retire()
    state.channel = state.pipeline = None
    if state.corrections:
        state.corrections.release()


def build_pipeline(state: AgentState, group: ProcessGroup, saved: Rates | None = None) -> Pipeline:
    """Collective: a pipeline with its buffers at 0. `saved` rates take the place of new ones."""
    config, layout = state.config, state.tensors.layout
    state.progress.choice = config.adopt(state.progress.choice)
    mixing = _find_neighbours(state, group, saved).mixing
    side_payloads = []
    if state.corrections:
        with torch.inference_mode(False):  # a regrouping may happen during an evaluation
            side_payloads = state.corrections.build(layout.tensors, config.options, mixing)
    backends = Backends(layout, config.compressors)
    recursion = make_recursion(config.options, mixing, layout, backends)
    measured = OmegaEstimate(len(layout.chunks))
    return Pipeline(recursion, backends, SidePayloads(side_payloads), measured)


def _find_neighbours(state: AgentState, group: ProcessGroup, saved: Rates | None) -> Neighbours:
    config, members, options = state.config, group.members, state.config.options
    try:
        topology = graph_among(members, config.graph, options)
    except GraphSplitError as error:
        state.last_start.split = error
        raise
    state.last_start.split = None
    entries = max(chunk.size for chunk in state.tensors.layout.chunks)
    omegas = {member: config.compressors[member].typical_omega(entries) for member in members}
    own = options.rates(topology, list(omegas.values()))
    # Hosts may round differently, and the rates have to be the same to the last bit.
    rates = Rates(*group.gather(saved or own, "choosing zeta")[members[0]])
    neighbours = Neighbours(group.agent, topology, omegas, rates, options, config.longest_lag)
    is_first, state.neighbours = state.neighbours is None, neighbours
    if is_first and group.agent == members[0]:
        neighbours.report_objective()
    if is_first and (options.zeta, options.beta) != ("auto", "auto"):
        neighbours.warn_if_unstable()
    return neighbours


def install(state: AgentState, group: ProcessGroup, pipeline: Pipeline) -> Channel:
    """Collective: open a channel for the pipeline's messages, and let rounds use both."""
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
    channel = Channel(group, payload_sizes(group.agent), incoming, neighbours.receivers, depth)
    state.channel, state.pipeline = channel, pipeline
    return channel


def switch(state: AgentState, group: ProcessGroup, choice: dict[str, Any]) -> None:
    """Collective: go on with other options. Every message that was sent must have been applied."""
    assert state.pipeline is not None and state.channel is not None
    old, progress = state.pipeline, state.progress
    old.recursion.hand_over()  # while the layout still follows its parts
    progress.choice, progress.retunings = choice, progress.retunings + 1
    new = build_pipeline(state, group)  # it gathers, so nobody is still sending
    state.channel.retire()
    new.recursion.take_over(old.recursion)
    pairs = zip(new.side_payloads.buffers(), old.side_payloads.buffers(), strict=True)
    for buffer, values in pairs:
        buffer.copy_(values)
    install(state, group, new)
