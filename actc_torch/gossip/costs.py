"""The cost model of the recursions that send to all neighbours: a setting's time and quality."""

import itertools
import math
import statistics
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..cluster.conditions import COUNTS, NEGLIGIBLE, SAME_RATE, Conditions
from ..cluster.probe import HEADERS
from ..compression import Compressor, make_compressor
from ..options import Options
from ..topology import Topology
from ..transport.frames import ENVELOPE, OVERHEAD
from .corrections.drift import RECENTRE_EVERY

_MOST_DELAY = 8
_HEADROOM = 1.1  # a wire that is always full lets every hiccup through

# The staleness cost counts steps by which an update is late. It was fitted to simulated runs.
_COST_OF_A_PART = 0.75
_COST_OF_BITS = {"eden:2": 1.05, "eden:1": 1.1, "eden:0.5": 1.4}  # factors
_MORE_STEPS = 0.1  # the share of a run that makes up for one unit of staleness cost
_TOLERATED_LOSS = 1.1  # in the time to a given quality, for the sake of the budget
_LADDER = ("qsgd:4", "eden:2", "eden:1", "eden:0.5")


def compressor_ladder(options: Options) -> tuple[str, ...]:
    """The compressors to choose from, from the given one down. Half a bit needs the residual."""
    if not isinstance(options.compressor, str) or options.compressor not in _LADDER:
        return ()
    rungs = _LADDER[_LADDER.index(options.compressor) :]
    return rungs if options.feedback_form == "residual" else rungs[:-1]


class Setting(NamedTuple):
    """One value for each tunable option."""

    compressors: tuple[Compressor, ...]  # in the graph's order
    local_steps: int = 1
    overlap: bool = False
    parts: int = 1
    delay: int = 0

    @classmethod
    def of(cls, options: Options, compressors: Sequence[Compressor]) -> "Setting":
        return cls(tuple(compressors), *(getattr(options, name) for name in cls._fields[1:]))

    @property
    def lag(self) -> int:
        return self.delay or int(self.overlap)

    @property
    def is_staggered(self) -> bool:
        return self.parts > 1 or self.delay > 0


class Load(NamedTuple):
    """What a round carries when it takes the whole model."""

    chunks: Sequence[int]  # entries
    fixed_bytes: int = 0  # of side payloads
    sliced_bytes: int = 0  # of side payloads that shrink with the part


def framed_bytes(compressor: Compressor, lengths: Iterable[int]) -> int:
    """The bytes of one round on one edge, with chunks of these lengths."""
    return sum(n * (compressor.nbytes(size) + OVERHEAD) for size, n in Counter(lengths).items())


class CostModel:
    """Predicts each setting's step time, and its staleness cost, which stands for lost quality."""

    def __init__(
        self,
        given: Options,
        compressors: Sequence[Compressor],
        tunable: Collection[str],
        topology: Topology,
        load: Load,
        most_delay: int = _MOST_DELAY,
    ) -> None:
        self._given, self._tunable, self._load, self._most_delay = given, tunable, load, most_delay
        self.given_setting = Setting.of(given, compressors)
        self._degrees = [len(topology.out_neighbours(k)) for k in range(topology.size)]
        self._ladder = [make_compressor(spec) for spec in compressor_ladder(given)]
        self._sizes: dict[tuple[Compressor, int], int] = {}

    # ---- time

    def message_bytes(self, compressor: Compressor, parts: int) -> int:
        if (key := (compressor, parts)) not in self._sizes:
            chunks, fixed, sliced = self._load
            framed = framed_bytes(compressor, (math.ceil(size / parts) for size in chunks))
            self._sizes[key] = framed + fixed + sliced // parts
        return self._sizes[key]

    def bytes_per_round(self, setting: Setting) -> list[int]:
        pairs = zip(setting.compressors, self._degrees, strict=True)
        return [degree * self.message_bytes(each, setting.parts) for each, degree in pairs]

    def bytes_per_step(self, setting: Setting) -> float:
        """All that the busiest agent sends, with the transport's headers."""
        headers = (ENVELOPE - OVERHEAD) * len(self._load.chunks)
        pairs = zip(self.bytes_per_round(setting), self._degrees, strict=True)
        sent: float = max(size + degree * headers for size, degree in pairs)
        if self._given.drift_correction:  # two buffers of float32 go twice around a ring
            sent += 2 * 4 * 2 * sum(self._load.chunks) / RECENTRE_EVERY
        return sent / setting.local_steps

    def wire_seconds(self, setting: Setting, conditions: Conditions) -> float:
        """The time that a round's messages take on the busiest uplink."""
        pairs = zip(self.bytes_per_round(setting), conditions.uplinks, strict=True)
        return max(size / rate for size, rate in pairs) * HEADERS / conditions.share

    def step_seconds(self, setting: Setting, conditions: Conditions) -> float:
        busy = setting.local_steps * conditions.compute
        wire, latency = self.wire_seconds(setting, conditions), conditions.latency
        if not setting.is_staggered:  # a sender also waits to hear that the receiver is ready
            latency += max(latency - busy, 0)
        trip = (busy + wire + latency) / (setting.lag + 1)
        return max(busy, wire * _HEADROOM, trip) / setting.local_steps

    # ---- quality

    def staleness_cost(self, setting: Setting) -> float:
        steps = setting.local_steps
        delay: float = setting.delay * steps
        if not self._given.guesses:  # Adam and its kin suffer more and more from late updates
            delay *= 1 + (delay - 1) / 4
        age = steps * (1 + _COST_OF_A_PART * (setting.parts - 1) + setting.overlap) - 1 + delay
        factors = [_COST_OF_BITS.get(each.spec, 1.0) for each in setting.compressors]
        return (1 + age) * math.fsum(factors) / len(factors) - 1

    # ---- the choice

    def best(self, conditions: Conditions) -> Setting:
        """The least stale setting within the budget, or else the fastest that is worth its cost."""
        budget, least_run = conditions.longest_step(self._given.overhead), math.inf
        fastest = unhurried = (
            self.step_seconds(self.given_setting, conditions),
            self.given_setting,
        )
        for setting in self.by_staleness(conditions.uplinks):
            step = self.step_seconds(setting, conditions)
            run = step * (1 + _MORE_STEPS * self.staleness_cost(setting))
            least_run = min(least_run, run)
            if run <= _TOLERATED_LOSS * least_run and step < fastest[0]:
                fastest = step, setting
            if fastest[0] <= budget:
                break
        return fastest[1] if unhurried[0] - fastest[0] >= NEGLIGIBLE else self.given_setting

    def by_staleness(self, uplinks: Sequence[float] = ()) -> list[Setting]:
        """All settings, from the least stale on. The `uplinks` are equal unless they are given."""
        candidates = self._candidates(uplinks or [1.0] * len(self._degrees))
        return sorted(candidates, key=self.staleness_cost)

    def _candidates(self, uplinks: Sequence[float]) -> Iterator[Setting]:
        staggers = self._given.feedback_form == "residual"
        ranges: dict[str, Sequence[Any]] = {
            "local_steps": [self.given_setting.local_steps] if staggers else COUNTS,
            "overlap": (False, True),
            "parts": COUNTS,
            "delay": range(self._most_delay + 1),
        }
        values = [
            r if k in self._tunable else [getattr(self.given_setting, k)] for k, r in ranges.items()
        ]
        for compressors, *rest in itertools.product(self._compressor_choices(uplinks), *values):
            setting = Setting(compressors, *rest)
            if setting.delay <= max(3 * setting.parts + 1, self.given_setting.delay):
                yield setting

    def _compressor_choices(self, uplinks: Sequence[float]) -> Iterator[tuple[Compressor, ...]]:
        """For each compressor of the slowest uplink, the best that the others send in that time."""
        if "compressor" not in self._tunable:
            yield self.given_setting.compressors
            return
        usual = statistics.median(uplinks)
        paces = [
            degree / (usual if rate >= SAME_RATE * usual else rate)
            for degree, rate in zip(self._degrees, uplinks, strict=True)
        ]
        sizes = [(each, self.message_bytes(each, 1)) for each in self._ladder]
        for top, (_, size) in enumerate(sizes):
            limit = size * max(paces)
            yield tuple(next(c for c, n in sizes if n * pace <= limit) for pace in paces)
            if min(paces) < max(paces):
                yield (self._ladder[top],) * len(paces)

    def as_options(self, setting: Setting, members: Sequence[int], agents: int) -> dict[str, Any]:
        """Those that differ from the given ones. An absent agent gets the fewest bits in use."""
        chosen = {name: getattr(setting, name) for name in Setting._fields[1:]}
        specs = {k: each.spec for k, each in zip(members, setting.compressors, strict=True)}
        fewest = min(setting.compressors, key=lambda each: self.message_bytes(each, 1)).spec
        listed = [specs.get(agent, fewest) for agent in range(agents)]
        chosen["compressor"] = listed if len(set(listed)) > 1 else fewest
        return {k: chosen[k] for k in self._tunable if chosen[k] != getattr(self._given, k)}
