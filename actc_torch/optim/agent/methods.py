"""The choice between the two methods: fitting one to a budget, building it, and changing it."""

import functools
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._utils import buffer_pool
from ..._utils.hashing import fingerprint
from ...cluster import quantized_mean, transfers
from ...cluster.agreement import by_value, differ
from ...cluster.process_group import ProcessGroup
from ...compression import compact_eden
from ...errors import GraphSplitError, MismatchError
from ...gossip import driver as gossip
from ...gossip.corrections.choice import side_bytes
from ...gossip.costs import Load
from ...gossip.driver import Gossip
from ...gossip.neighbours import Neighbours
from ...gossip.recursions import Recursion
from ...inner.optimizer import Correction, InnerOptimizer
from ...method import Method
from ...options import Options
from ...parameters.layout import Layout
from ...shared_model.common_pace.driver import CommonPaceModel
from ...shared_model.driver import SharedModel
from ...shared_model.own_pace.driver import OwnPaceModel
from ...shared_model.owner import Lease
from ...shared_model.plan import Ownership, Plan
from ...shared_model.rates import TensorKind
from ...shared_model.short_steps import ShortSteps, kinds_under
from ...shared_model.weights import HostCopy
from ...theory import Rates
from ...topology import Topology
from ..tuning.chooser import Chooser, allowed_bytes
from .side_channel import share_of_buffers
from .state import AgentState

_LONG_CYCLE, _IDLE_CYCLE = 256, 16  # steps
_SHARE_OF_WORDS = 0.04  # of a budget at the own pace: for pulses, meetings, claims and buffers
_ENTERING = "changing to the shared model"
_PRECISION = 0.001  # of the agents' mean that becomes the shared model, relative to the weights


def tensor_kinds(state: AgentState) -> list[TensorKind]:
    """How the shared model would treat each tensor that rounds exchange."""
    kinds = kinds_under(state.inner, state.tensors.layout.tensors, state.tensors.model)
    return [kind._replace(may_stack=state.config.may_stack) for kind in kinds]


def relayed_agents(state: AgentState, group: ProcessGroup) -> list[int]:
    """Those that own nothing, so that no message needs a relay. The user's own shares hold."""
    return [] if state.config.given.ownership else group.relayed


# ---- choosing


def make_chooser(state: AgentState, group: ProcessGroup, load: Load) -> Chooser:
    config, members = state.config, group.members
    is_possible = config.tunable_with_a_cycle or config.given.cycle
    return Chooser(
        config.given,
        config.tunable,
        config.tunable_with_a_cycle,
        config.graph_among(members, config.given),
        members,
        config.placement.agent_count,
        load,
        tensor_kinds(state) if is_possible else (),
        config.placement.founders,
        relayed_agents(state, group),
        group.envelope,
    )


def find_load(state: AgentState, members: list[int], options: Options) -> Load:
    """What a round of the whole model would carry under these options. It does not communicate."""
    load = Load([chunk.size for chunk in state.tensors.layout.chunks])
    if state.inner is None or options.cycle:
        return load
    topology = state.config.graph_among(members, options)
    fixed, sliced = side_bytes(state.inner, state.tensors.layout.tensors, options, topology)
    return load._replace(fixed_bytes=fixed, sliced_bytes=sliced * options.parts)


def allowed_at_the_own_pace(state: AgentState) -> float:
    """What the turns of a step may take of the bit budget."""
    budget = state.config.given.bit_budget or 0.0
    return allowed_bytes(budget, state.tensors.layout.size) * (1 - _SHARE_OF_WORDS)


def choice_within_budget(
    state: AgentState, group: ProcessGroup, keeps_cycle: bool = False
) -> dict[str, Any]:
    """The best options for the given `bit_budget`. Every agent finds the same."""
    given, members, entries = state.config.given, group.members, state.tensors.layout.size
    if not group.peers or given.bit_budget is None:
        return state.progress.choice
    whole = allowed_bytes(given.bit_budget, entries)
    budget = given.bit_budget * (1 - share_of_buffers(state.progress.buffer_bytes, whole))
    chooser = make_chooser(state, group, find_load(state, members, given))
    if chooser.cycles and not given.cycle and state.config.is_in_a_node and entries == 1:
        # This process has no share of the model. A long cycle would delay its node's stops.
        return chooser.cycles.provisional(_IDLE_CYCLE)
    if given.pace == "own" and chooser.cycles:
        return {} if given.cycle else chooser.cycles.within(allowed_at_the_own_pace(state)).choice
    if keeps_cycle and chooser.cycles:  # fewer agents may afford rounds, but others could return
        allowed = allowed_bytes(budget, entries)
        return {} if given.cycle else chooser.cycles.within(allowed).choice
    candidates = chooser.within(budget, entries)
    while not (options := replace(given, **(choice := next(candidates).choice))).cycle:
        # The side payloads of parts are rounded up, so their estimate may be too low.
        exact = make_chooser(state, group, find_load(state, members, options)).assess(options)
        if exact.bytes_per_step <= allowed_bytes(budget, entries):
            break
    if options.cycle > _LONG_CYCLE and group.agent == members[0]:
        warnings.warn(
            f"bit_budget={given.bit_budget:g} lets the agents exchange their {entries:,} "
            f"parameters only once in {options.cycle:,} steps. Raise it, unless the run is "
            "hundreds of times as long.",
            RuntimeWarning,
            stacklevel=2,
        )
    return choice


# ---- building


def warm_up(state: AgentState) -> None:
    """Compile or load every kernel that rounds will need, before any other agent waits for it."""
    config, options = state.config, state.config.options
    if options.cycle or config.tunable_with_a_cycle:
        compact_eden.compile_kernel()
    if options.cycle:
        compact_eden.compact(config.compressors[0]).roundtrip(torch.zeros(1, device="cpu"))
    else:
        gossip.warm_up(state.tensors.layout, config.compressors, options)


def release(state: AgentState) -> None:
    """Free the old buffers before new ones are made. No agent may still be sending."""
    if state.method:
        state.method.retire()
    state.method = state.offer = None
    buffer_pool.release_idle()
    if state.inner:
        state.inner.correction = Correction()


@torch.inference_mode(False)  # a regrouping may happen during an evaluation
def build(
    state: AgentState, group: ProcessGroup, saved: Rates | None = None, kept: Method | None = None
) -> Method:
    """Collective: the method for the options in force. `saved` rates take the place of new ones.

    It has yet to start, unless it is a shared model that was `kept`.
    """
    config = state.config
    state.progress.choice = config.adopt(state.progress.choice, state.standing.stretch)
    try:
        topology = config.graph_among(group.members, config.options)
    except GraphSplitError as error:
        state.last_start.split = error
        raise
    state.last_start.split = None
    is_first, config.has_built_a_method = not config.has_built_a_method, True
    if is_first and group.agent == group.members[0]:
        config.report_objective(topology)
    if config.options.cycle:
        return _build_shared_model(state, group, topology, saved, kept)
    options, layout = config.options, state.tensors.layout
    entries = max(chunk.size for chunk in layout.chunks)
    omegas = {k: config.compressors[k].typical_omega(entries) for k in group.members}
    rates = _of_the_first(group, saved or options.rates(topology, list(omegas.values())))
    neighbours = Neighbours(group.agent, topology, omegas, rates, options)
    if is_first and (options.zeta, options.beta) != ("auto", "auto"):
        neighbours.warn_if_unstable()
    return Gossip(options, config.compressors, neighbours, layout, state.inner)


def make_lease(
    state: AgentState,
    kinds: Sequence[TensorKind],
    members: Sequence[int],
    spared: Sequence[int],
    topology: Topology,
) -> Lease:
    """For the options in force. It does not communicate."""
    config, options, compressor = state.config, state.config.options, state.config.compressors[0]
    ownership = Ownership(
        kinds, compressor, config.placement.founders, members, options.ownership, spared,
        keeps_cut=options.pace == "own",
    )  # fmt: skip
    plan = Plan(ownership, options.cycle, options.parts, options.delay)
    zeta = plan.usual_zeta(compressor) if options.zeta == "auto" else options.zeta
    return Lease(plan, config.objective_shares(topology), zeta, options.seed)


def _shorten_steps(inner: InnerOptimizer | None, layout: Layout, lease: Lease) -> ShortSteps | None:
    if inner is None:
        return None
    ownership, cycle = lease.plan.ownership, lease.plan.cycle
    steps = ShortSteps(inner, layout.tensors, ownership.kinds, ownership.agents, cycle)
    inner.correction = steps
    return steps


def new_own_paced(
    state: AgentState, group: ProcessGroup, lease: Lease, topology: Topology
) -> OwnPaceModel:
    layout = state.tensors.layout
    model = OwnPaceModel(group.agent, layout, group.mailbox, state.clock)
    model.make_steps = functools.partial(_shorten_steps, state.inner, layout)
    model.on_word = state.on_word
    model.configure(lease, topology, model.make_steps(lease), layout)
    return model


def _build_shared_model(
    state: AgentState,
    group: ProcessGroup,
    topology: Topology,
    saved: Rates | None,
    kept: Method | None,
) -> SharedModel[Any]:
    layout, options, spared = (
        state.tensors.layout,
        state.config.options,
        relayed_agents(state, group),
    )
    lease = make_lease(state, tensor_kinds(state), group.members, spared, topology)
    if differ(plans := group.gather(fingerprint(lease.plan.describe()), "sharing out the model")):
        raise MismatchError(
            f"The agents would cut the model into different fragments: {by_value(plans)}. Give "
            "every agent the same kinds of layers and the same optimizer."
        )
    lease = lease._replace(zeta=_of_the_first(group, saved or Rates(lease.zeta, 0.0)).zeta)
    if options.pace == "own":
        return new_own_paced(state, group, lease, topology)
    if not isinstance(kept, CommonPaceModel):
        kept = CommonPaceModel(group.agent, layout, group.mailbox, options.on_failure == "continue")
    kept.configure(lease, topology, _shorten_steps(state.inner, layout, lease), layout)
    return kept


def _of_the_first(group: ProcessGroup, own: Rates) -> Rates:
    """Hosts may round differently, and the rates have to be the same to the last bit."""
    return Rates(*group.gather(own, "choosing zeta")[group.members[0]])


def install(
    state: AgentState, group: ProcessGroup, method: Method, in_flight: Sequence[Tensor] = ()
) -> None:
    """Collective: let rounds use the method. After a resume, the others need what was in flight."""
    if isinstance(method, SharedModel):  # a regrouping can go on from it, even if this call fails
        state.method = method
    method.open(group, state.progress.round._replace(number=state.progress.rounds), in_flight)
    state.method = method


# ---- changing in mid-run


def switch(state: AgentState, group: ProcessGroup, choice: dict[str, Any]) -> None:
    """Collective: apply all that is in flight, and go on with the options of `choice`.

    It loses no step, and needs no resync.
    """
    old, progress = state.method, state.progress
    assert old is not None
    progress.hear(old.flush(progress.round, state.totals), state.horizon)
    progress.choice, progress.retunings = choice, progress.retunings + 1
    new = build(state, group, kept=old)  # it gathers, so nobody is still sending
    if new is not old:
        old.retire()
    if isinstance(old, Gossip) and isinstance(new, Gossip):
        new.take_over(old)
    elif isinstance(old, Gossip) and isinstance(new, SharedModel):
        state.method = None
        _enter_shared_model(group, old.recursion, new)
    elif isinstance(old, SharedModel) and new is not old:
        state.method = None  # nobody may fetch its shared model now
        _leave_shared_model(old, new)
    install(state, group, new)


@torch.no_grad()
def _enter_shared_model(group: ProcessGroup, old: Recursion, new: SharedModel[Any]) -> None:
    """The shared model is the mean of the points that the agents measure their steps from.

    Each agent keeps the steps that it has not sent. Before the first round those points are equal,
    and nothing travels. Later the agents are close, and the mean costs about as much as a round.
    """
    layout = old.layout
    bases, unsent = old.surrender()
    shared, residual = HostCopy(layout), HostCopy.for_residual(layout)
    for part in layout.in_chunks(residual.flat) if unsent else ():
        part.copy_(unsent.pop(0))
    chunks = layout.in_chunks(shared.flat)
    for part, base in zip(chunks, bases, strict=True):
        part.copy_(base)
    if differ(group.gather([zlib.crc32(part.numpy().data) for part in chunks], _ENTERING)):
        transfers.announce_mean(group, layout, _ENTERING, _PRECISION)
        for chunk, part in zip(layout.chunks, chunks, strict=True):
            pieces = part.split([stop - start for _, start, stop, _ in chunk.pieces])
            quantized_mean.mean_(group, pieces, _PRECISION, _ENTERING)
        for chunk, part, base in zip(layout.chunks, chunks, bases, strict=True):
            layout.write(chunk, old.weights(chunk).read().sub_(base).add_(part.to(base.device)))
    new.start_at(shared, residual)


@torch.no_grad()
def _leave_shared_model(old: SharedModel[Any], new: Method) -> None:
    """Start from the shared model. What an agent has not sent becomes part of its next step."""
    values = old.layout.in_chunks(old.surrender().flat)
    transfers.swap(old.layout, values)
    new.start()
    transfers.swap(old.layout, values)
