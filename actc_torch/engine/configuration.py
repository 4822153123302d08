"""An agent's options, as they were given and as the tuner has changed them."""

from dataclasses import replace
from typing import Any

from ..cluster.node.placement import Placement
from ..compression import per_agent
from ..options import Options
from ..topology import make_topology
from .neighbours import check_graph
from .tunable import NODE_LAG, tunable_options


class Configuration:
    """The options of one agent, with the compressors and the graph that they name."""

    def __init__(self, options: Options, placement: Placement) -> None:
        self.placement = placement
        self.given = options
        #: Those in force, with what the tuner has chosen.
        self.options = options
        #: One for each agent, by rank.
        self.compressors = per_agent(options.compressor, placement.agent_count)
        #: The graph among all agents, whether they are present or not.
        self.graph = make_topology(options.topology, placement.agent_count, options.seed)
        check_graph(options, self.graph)
        #: The names of the options that the tuner may change.
        self.tunable = tunable_options(options, self.graph, self.is_in_a_node)

    @property
    def is_in_a_node(self) -> bool:
        """Whether this process is one of several that make up the agent."""
        return self.placement.size > 1

    @property
    def longest_lag(self) -> int:
        """The rounds that a message may take. A node's processes tune apart, and must still stop
        and resync after the same step, so they all assume the longest that any could choose."""
        is_tuned_apart = self.is_in_a_node and self.given.overhead is not None
        return max(self.options.lag, NODE_LAG if is_tuned_apart else 0)

    def adopt(self, choice: dict[str, Any]) -> dict[str, Any]:
        """Put the tuner's choice in force, and return the part of it that was taken.

        A saved choice may have options that are no longer tunable, or do not suit these agents.
        """
        agents = self.placement.agent_count
        choice = {name: value for name, value in choice.items() if name in self.tunable}
        if isinstance(specs := choice.get("compressor"), list) and len(specs) != agents:
            del choice["compressor"]
        if choice.get("delay", 0) > NODE_LAG and self.is_in_a_node:
            del choice["delay"]
        self.options = replace(self.given, **choice)
        self.compressors = per_agent(self.options.compressor, agents)
        return choice
