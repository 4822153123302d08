"""Choosing a recursion: a round after every step if that fits, or else the shared model."""

from collections.abc import Collection, Iterator, Sequence

from ...cluster.conditions import Candidate, Conditions
from ...compression import Compressor, per_agent
from ...gossip.costs import CostModel, Load, Setting
from ...options import Options
from ...shared_model.costs import CycleModel
from ...shared_model.rates import TensorKind
from ...topology import Topology

_RESERVE = 0.005  # of a bit budget, for handshakes and other small calls


class Chooser:
    """The cost models of one job. `cycles` is None where the shared model may not be chosen."""

    def __init__(
        self,
        given: Options,
        tunable: Collection[str],
        tunable_with_a_cycle: Collection[str],
        topology: Topology,  # among the members
        members: Sequence[int],
        agents: int,  # with those that are absent
        load: Load,
        kinds: Sequence[TensorKind],
        founders: int | None = None,  # if the job has grown since its start
        spared: Sequence[int] = (),  # the members that should own nothing
    ) -> None:
        self._given, self._members, self._agents = given, members, agents
        self.cycles: CycleModel | None = None
        if tunable_with_a_cycle or given.cycle:
            self.cycles = CycleModel(
                given, tunable_with_a_cycle, kinds, members, founders or agents, spared
            )
        compressors = self._compressors(given)
        if self.cycles:  # beyond one step of delay, the shared model trains better
            self.rounds = CostModel(given, compressors, {"delay"} & {*tunable}, topology, load, 1)
        else:
            self.rounds = CostModel(given, compressors, tunable, topology, load)

    def _compressors(self, options: Options) -> list[Compressor]:
        compressors = per_agent(options.compressor, self._agents)
        return [compressors[member] for member in self._members]

    def best(self, conditions: Conditions) -> Candidate:
        """The least stale options under which a step waits no longer than `overhead` allows."""
        if self._given.cycle:
            return self.assess(self._given, conditions)
        best = self._candidate(self.rounds.best(conditions), conditions)
        if self.cycles and best.step_seconds > conditions.longest_step(self._given.overhead):
            return min(best, self.cycles.best(conditions), key=lambda each: each.step_seconds)
        return best

    def assess(self, options: Options, conditions: Conditions | None = None) -> Candidate:
        """What these options cost. Without `conditions` there is no time in the result."""
        if self.cycles and options.cycle:
            return self.cycles.assess(options, conditions)
        return self._candidate(Setting.of(options, self._compressors(options)), conditions)

    def _candidate(self, setting: Setting, conditions: Conditions | None = None) -> Candidate:
        return Candidate(
            self.rounds.as_options(setting, self._members, self._agents),
            self.rounds.staleness_cost(setting),
            self.rounds.step_seconds(setting, conditions) if conditions else 0.0,
            self.rounds.bytes_per_step(setting),
        )

    def within(self, bit_budget: float, entries: int) -> Iterator[Candidate]:
        """The options that keep to a bit budget, from the best down. At the end it raises."""
        allowed, given = allowed_bytes(bit_budget, entries), self.assess(self._given)
        if given.bytes_per_step <= allowed:
            yield given._replace(choice={})
        if self.cycles is None:
            settings = self.rounds.by_staleness()
            fitting = (each for each in settings if self.rounds.bytes_per_step(each) <= allowed)
            yield from map(self._candidate, fitting)
        elif not self._given.cycle:
            yield self.cycles.within(allowed)
        raise ValueError(
            f"The options that were given send {8 * given.bytes_per_step / entries:.3g} bits per "
            f"parameter and step, and no change of the others brings that within bit_budget="
            f"{bit_budget:g}. Raise the budget, or leave out options such as topology, compressor, "
            "local_steps, parts and cycle."
        )


def allowed_bytes(bit_budget: float, entries: int) -> float:
    """What the messages of a step may take."""
    return bit_budget * entries / 8 * (1 - _RESERVE)
