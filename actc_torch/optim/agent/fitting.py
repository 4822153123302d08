"""Fitting an agent's options to a bit budget, and gathering what any choice of options needs."""

import warnings
from dataclasses import replace
from typing import Any

from ...cluster.process_group import ProcessGroup
from ...gossip.costs import Load
from ...gossip.neighbours import graph_among
from ...options import Options
from ..tuning.chooser import Chooser, allowed_bytes
from . import building
from .side_channel import share_of_buffers
from .state import AgentState

_LONG_CYCLE, _IDLE_CYCLE = 256, 16  # steps


def make_chooser(state: AgentState, group: ProcessGroup, load: Load) -> Chooser:
    config, members = state.config, group.members
    is_possible = config.tunable_with_a_cycle or config.given.cycle
    return Chooser(
        config.given,
        config.tunable,
        config.tunable_with_a_cycle,
        graph_among(members, config.graph, config.given),
        members,
        config.placement.agent_count,
        load,
        building.tensor_kinds(state) if is_possible else (),
        config.placement.founders,
        building.relayed_agents(state, group),
    )


def find_load(state: AgentState, members: list[int], options: Options) -> Load:
    """What a round of the whole model would carry under these options. It does not communicate."""
    load = Load([chunk.size for chunk in state.tensors.layout.chunks])
    if state.corrections is None or options.cycle:
        return load
    topology = graph_among(members, state.config.graph, options)
    fixed, sliced = state.corrections.side_bytes(state.tensors.layout.tensors, options, topology)
    return load._replace(fixed_bytes=fixed, sliced_bytes=sliced * options.parts)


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
