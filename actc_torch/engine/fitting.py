"""Fitting an agent's options to a bit budget, and gathering what any choice of options needs."""

import warnings
from dataclasses import replace
from typing import Any

from ..cluster.process_group import ProcessGroup
from ..options import Options
from . import building
from .choosing.chooser import Chooser
from .choosing.costs import Load
from .neighbours import graph_among
from .state import AgentState

_RESERVE = 0.005  # of a budget, for handshakes and other small calls
_LONG_CYCLE = 256  # steps


def make_chooser(state: AgentState, members: list[int], load: Load) -> Chooser:
    config = state.config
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
    )


def find_load(state: AgentState, members: list[int], options: Options) -> Load:
    """What a round of the whole model would carry under these options. It does not communicate."""
    load = Load([chunk.size for chunk in state.tensors.layout.chunks])
    if state.corrections is None or options.cycle:
        return load
    topology = graph_among(members, state.config.graph, options)
    fixed, sliced = state.corrections.side_bytes(state.tensors.layout.tensors, options, topology)
    return load._replace(fixed_bytes=fixed, sliced_bytes=sliced * options.parts)


def choice_within_budget(state: AgentState, group: ProcessGroup) -> dict[str, Any]:
    """The best options for the given `bit_budget`. Every agent finds the same."""
    given, members, entries = state.config.given, group.members, state.tensors.layout.size
    if not group.peers or given.bit_budget is None:
        return {}
    allowed = given.bit_budget * entries / 8 * (1 - _RESERVE)
    chooser = make_chooser(state, members, find_load(state, members, given))
    for candidate in chooser.within(allowed):
        options = replace(given, **candidate.choice)
        if options.cycle > _LONG_CYCLE and group.agent == members[0]:
            warnings.warn(
                f"bit_budget={given.bit_budget:g} lets the agents exchange their {entries:,} "
                f"parameters only once in {options.cycle:,} steps. Raise it, unless the run is "
                "hundreds of times as long.",
                RuntimeWarning,
                stacklevel=2,
            )
        if options.cycle:
            return candidate.choice
        # The side payloads of parts are rounded up, so their estimate may be too low.
        exact = make_chooser(state, members, find_load(state, members, options))
        if exact.assess(options).bytes_per_step <= allowed:
            return candidate.choice
    sent = 8 * chooser.assess(given).bytes_per_step / entries
    raise ValueError(
        f"The options that were given send {sent:.3g} bits per parameter and step, and no change "
        f"of the others brings that within bit_budget={given.bit_budget:g}. Raise the budget, or "
        "leave out options such as topology, compressor, local_steps, parts and cycle."
    )
