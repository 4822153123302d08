"""What an agent can say of itself without communicating."""

from collections.abc import Callable

from torch import Tensor

from ..corrections.inner import InnerCorrections
from ..options import Options
from ..topology import Topology
from .calls import Network
from .progress import Progress
from .snapshot import Snapshot
from .state import AgentState
from .statistics import Stats


class Queries:
    rank: int
    world_size: int
    _corrections: InnerCorrections | None
    _node: AgentState
    _network: Network
    _progress: Progress
    #: A loaded state that has yet to be taken up.
    _saved: Snapshot | None = None
    #: Inside `averaged()`, what exchanges the agent's own values and the mean.
    _swap: Callable[[], None] | None = None

    @property
    def steps(self) -> int:
        """Local steps so far. A resumed or rejoined agent continues the count."""
        return self._progress.steps

    @property
    def options(self) -> Options:
        """Those in force, with what the tuner has chosen."""
        return self._node.options

    @property
    def should_stop(self) -> bool:
        """True on every agent after the step that a `request_stop()` settled on."""
        return self._progress.should_stop

    @property
    def members(self) -> list[int]:
        """The ranks that are present."""
        return list(self._network.mesh.members)

    @property
    def topology(self) -> Topology:
        """The graph among `members`."""
        return self._node.topology

    @property
    def zeta(self) -> float:
        if self.world_size > 1:
            return self._node.wiring.rates.zeta
        return 1.0 if self.options.zeta == "auto" else float(self.options.zeta)

    @property
    def beta(self) -> float:
        """0 without drift correction."""
        return self._node.wiring.rates.beta if self.world_size > 1 else 0.0

    @property
    def tensors(self) -> list[Tensor]:
        """Those that rounds exchange."""
        return self._node.layout.tensors if self.world_size > 1 else []

    @property
    def awaits_prepare(self) -> bool:
        """Whether a loaded state has yet to be taken up."""
        return self._saved is not None

    @property
    def is_late(self) -> bool:
        """Whether this agent has (re)joined and is yet to take part in a round."""
        return self._network.late

    @property
    def is_averaging(self) -> bool:
        return self._swap is not None

    @property
    def is_at_the_mean(self) -> bool:
        return self.is_averaging or self._progress.holding == "averaged"

    @property
    def is_asked_to_stop(self) -> bool:
        return self._progress.stop_requested

    @property
    def is_lossy(self) -> bool:
        """Whether this agent's own messages are."""
        return self.world_size > 1 and self._node.wiring.omegas[self.rank] > 0

    @property
    def has_left(self) -> bool:
        return not self._network.close.alive

    @property
    def lineage(self) -> str:
        """Names the last time-0 exchange."""
        return self._node.lineage

    @property
    def position(self) -> tuple[int, int, int, str]:
        """The part of the state that is the same on every agent, and names a checkpoint."""
        progress, lineage = self._progress, self._saved.lineage if self._saved else self.lineage
        return progress.steps, progress.rounds, progress.local, lineage

    @property
    def regroupings(self) -> int:
        return self._network.regroupings

    @property
    def _out_degree(self) -> int:
        return len(self._node.wiring.receivers)

    def stats(self) -> Stats:
        """Counters and measurements of this agent. It does not communicate."""
        totals, passes, channel = self._node.totals, self._node.passes, self._node.channel
        bits = 0.0
        if channel is not None and self._out_degree:
            bits = 8 * channel.bytes_per_round / self._out_degree / self._node.layout.size
        factors = self._corrections.factors() if self._corrections else []
        options, entries = self.options, 2**20
        return Stats(
            steps=self._progress.steps,
            rounds=self._progress.rounds,
            agents=len(self.members),
            regroupings=self.regroupings,
            bytes_sent=totals.sent,
            bytes_total=totals.sent + totals.other + self._network.mesh.meter.bytes,
            bytes_uncompressed=totals.uncompressed,
            compression_ratio=totals.uncompressed / totals.sent if totals.sent else 1.0,
            bits_per_parameter=bits,
            wait_seconds=totals.wait,
            codec_seconds=totals.codec,
            omega=passes.omega if passes else 0.0,
            disagreement=passes.recursion.disagreement() if passes else 0.0,
            calibration=sum(factors) / len(factors) if factors else 1.0,
            compressor_bits=8 * self._node.compressors[self.rank].nbytes(entries) / entries,
            local_steps=options.local_steps,
            overlap=bool(options.overlap),
            parts=options.parts,
            delay=options.delay,
            retunings=self._progress.retunings,
        )
