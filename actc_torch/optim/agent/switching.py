"""Changing an agent's options in mid-run, without losing a step and without a resync."""

import zlib
from typing import Any

import torch

from ...cluster import quantized_mean, transfers
from ...cluster.agreement import differ
from ...cluster.process_group import ProcessGroup
from ...gossip.recursions import Recursion
from ...gossip.round import Round
from ...shared_model.driver import Cycle
from ...shared_model.state import SharedModel
from ...shared_model.storage import HostCopy
from . import building
from .state import AgentState, Pipeline, SharedPipeline

_WHAT = "changing to the shared model"
_PRECISION = 0.001  # of the agents' mean that becomes the shared model, relative to the weights


def switch(state: AgentState, group: ProcessGroup, choice: dict[str, Any]) -> None:
    """Collective: apply all that is in flight, and go on with the options of `choice`."""
    assert state.pipeline is not None and state.channel is not None
    old, progress = state.pipeline, state.progress
    if isinstance(state.channel, Cycle):
        state.channel.flush(progress, state.totals, state.horizon)
    else:
        Round(state).flush()
    if isinstance(old, Pipeline):
        old.recursion.hand_over()  # while the layout still follows its parts
    progress.choice, progress.retunings = choice, progress.retunings + 1
    new = building.build_pipeline(state, group)  # it gathers, so nobody is still sending
    state.channel.retire()
    state.channel = None
    if isinstance(old, Pipeline) and isinstance(new, Pipeline):
        new.recursion.take_over(old.recursion)
        pairs = zip(new.side_payloads.buffers(), old.side_payloads.buffers(), strict=True)
        for buffer, values in pairs:
            buffer.copy_(values)
    elif isinstance(old, SharedPipeline) and isinstance(new, SharedPipeline):
        new.recursion.take_over(old.recursion)
    elif isinstance(old, Pipeline) and isinstance(new, SharedPipeline):
        state.pipeline = None
        _enter_shared_model(group, old.recursion, new.recursion)
    elif isinstance(old, SharedPipeline) and isinstance(new, Pipeline):
        state.pipeline = None  # nobody may fetch its shared model now
        _leave_shared_model(old.recursion, new.recursion)
    building.install(state, group, new)


@torch.no_grad()
def _enter_shared_model(group: ProcessGroup, old: Recursion, new: SharedModel) -> None:
    """The shared model is the mean of the points that the agents measure their steps from.

    Each agent keeps the steps that it has not sent. Before the first round those points are equal,
    and nothing travels. Later the agents are close, and the mean costs about as much as a round.
    """
    layout = old.layout
    bases, unsent = old.surrender()
    shared, residual = HostCopy(layout), HostCopy(layout)
    for part in layout.in_chunks(residual.flat) if unsent else ():
        part.copy_(unsent.pop(0))
    chunks = layout.in_chunks(shared.flat)
    for part, base in zip(chunks, bases, strict=True):
        part.copy_(base)
    if differ(group.gather([zlib.crc32(part.numpy().data) for part in chunks], _WHAT)):
        transfers.announce_mean(group, layout, _WHAT, _PRECISION)
        for chunk, part in zip(layout.chunks, chunks, strict=True):
            pieces = part.split([stop - start for _, start, stop, _ in chunk.pieces])
            quantized_mean.mean_(group, pieces, _PRECISION, _WHAT)
        for chunk, part, base in zip(layout.chunks, chunks, bases, strict=True):
            layout.write(chunk, old.weights(chunk).read().sub_(base).add_(part.to(base.device)))
    new.start_at(shared, residual)


@torch.no_grad()
def _leave_shared_model(old: SharedModel, new: Recursion) -> None:
    """Start from the shared model. What an agent has not sent becomes part of its next step."""
    values = old.layout.in_chunks(old.surrender().flat)
    transfers.swap(old.layout, values)
    new.start()
    transfers.swap(old.layout, values)
