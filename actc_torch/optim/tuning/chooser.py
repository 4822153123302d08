"""Choosing a recursion: a round after every step if that fits, or else the shared model."""

from collections.abc import Collection, Iterator, Sequence

from ...cluster.conditions import Candidate, Conditions
from ...compression import Compressor, per_agent
from ...gossip.costs import CostModel, Load, Setting
from ...options import Options
from ...shared_model.costs import CycleModel
from ...shared_model.rates import TensorKind
from ...topology import Topology
from ...transport.base import ENVELOPE

_RESERVE = 0.005  # of a bit budget, for handshakes and other small calls
# Under Adam and its kin, a cycle of at most this staleness costs no quality. Rounds are then kept
# only while they add less than this share of `overhead`.
_HARMLESS, _PATIENCE = 7.0, 0.3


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
        envelope: int = ENVELOPE,
    ) -> None:
        self._given, self._members, self._agents = given, members, agents
        self.cycles: CycleModel | None = None
        self._has_harmless_cycles = any(kind.has_moment and kind.is_adaptive for kind in kinds)
        if tunable_with_a_cycle or given.cycle:
            self.cycles = CycleModel(
                given, tunable_with_a_cycle, kinds, members, founders or agents, spared, envelope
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
        """The least stale options whose step takes no longer than `overhead` allows."""
        if self._given.cycle:
            return self.assess(self._given, conditions)
        best = self._candidate(self.rounds.best(conditions), conditions)
        if not self.cycles or (
            best.step_seconds <= self.longest_round(conditions) and "delay" not in best.choice
        ):
            return best
        cycle = self.cycles.best(conditions)
        if best.step_seconds > conditions.without_encoding().longest_step(self._given.overhead):
            return min(best, cycle, key=lambda each: each.step_seconds)
        is_harmless = self._has_harmless_cycles and cycle.staleness <= _HARMLESS
        is_quick = cycle.step_seconds <= self.longest_round(conditions)
        return cycle if is_harmless and is_quick else best

    def longest_round(self, conditions: Conditions) -> float:
        """The step's time up to which there is no reason to give up a round after every step."""
        overhead = self._given.overhead or 0
        if not self.cycles:
            return conditions.longest_step(overhead)
        patience = _PATIENCE if self._has_harmless_cycles else 1
        return conditions.without_encoding().longest_step(patience * overhead)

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
