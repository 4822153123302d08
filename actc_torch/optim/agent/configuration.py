"""An agent's options, as they were given and as the tuner has changed them."""

from dataclasses import replace
from typing import Any

from ...cluster.node.placement import Placement
from ...compression import per_agent
from ...gossip.neighbours import check_graph
from ...options import Options
from ...topology import make_topology
from ...topology.graph import is_family
from .tunable import tunable_options, tunable_with_a_cycle


class Configuration:
    """The options of one agent, with the compressors and the graph that they name."""

    def __init__(self, options: Options, placement: Placement) -> None:
        self.placement = placement
        self.given = options
        if placement.agent_count > placement.founders:
            _check_growth(options)
        #: Those in force, with what the tuner has chosen.
        self.options = options
        #: One for each agent, by rank.
        self.compressors = per_agent(options.compressor, placement.agent_count)
        #: The graph among the agents with which the job starts, whether they are present or not.
        self.graph = make_topology(options.topology, placement.founders, options.seed)
        check_graph(options, self.graph)
        #: The names of the options that the tuner may change.
        self.tunable = tunable_options(options, self.graph, self.is_in_a_node)
        #: Likewise for the shared-model recursion. It is empty if the tuner may not choose that.
        self.tunable_with_a_cycle = tunable_with_a_cycle(options, self.graph)
        if options.ownership and len(options.ownership) != placement.agent_count:
            raise ValueError(
                f"ownership has {len(options.ownership)} shares for {placement.agent_count} "
                "agents. Give one for each."
            )

    @property
    def is_in_a_node(self) -> bool:
        """Whether this process is one of several that make up the agent."""
        return self.placement.size > 1

    def grow(self, agents: int) -> None:
        """The job has so many agents now. The next start settles their compressors."""
        more = agents - self.placement.agent_count
        self.placement.agent_count, self.compressors = (
            agents,
            self.compressors + self.compressors[:1] * more,
        )

    def adopt(self, choice: dict[str, Any], stretch: int = 1) -> dict[str, Any]:
        """Put the tuner's choice in force, and return the part of it that was taken.

        A saved choice may have options that are no longer tunable, or do not suit these agents.
        A cycle and its delay become `stretch` times as long as the choice has them.
        """
        agents = self.placement.agent_count
        allowed = self.tunable
        if "cycle" in choice:
            allowed = self.tunable_with_a_cycle and (*self.tunable_with_a_cycle, "drift_correction")
        choice = {name: value for name, value in choice.items() if name in allowed}
        # The shares decide the fragments, which must stay as they are when the job grows.
        for name, fewest in (("compressor", agents), ("ownership", self.placement.founders)):
            if isinstance(choice.get(name), list) and not fewest <= len(choice[name]) <= agents:
                del choice[name]
        if "cycle" in choice and "delay" not in choice:
            choice["cycle"] = max(choice["cycle"], self.given.delay)
        self.options = options = replace(self.given, **choice)
        if options.cycle and stretch > 1:
            cycle, delay = stretch * options.cycle, stretch * options.delay
            self.options = replace(options, cycle=cycle, delay=delay)
        self.compressors = per_agent(self.options.compressor, agents)
        return choice


def _check_growth(options: Options) -> None:
    fixed = {
        "a graph of your own": not is_family(options.topology),
        "a compressor for each agent": isinstance(options.compressor, list | tuple),
        "ownership": bool(options.ownership),
    }
    if named := [name for name, is_given in fixed.items() if is_given]:
        raise ValueError(
            f"This agent would make the job grow, and a job with {named[0]} has no place for it. "
            "Start all hosts again with the new number, and resume from a checkpoint."
        )
