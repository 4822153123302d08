"""What an agent can say of itself without communicating."""

from typing import TypedDict

import torch
from torch import Tensor

from ..._utils.ancestry import Ancestry
from ...compression.compact_eden import compact
from ...options import Options
from ...topology import Topology
from .calls import Coordinator
from .reporting import Reporter
from .snapshot import Snapshot
from .state import AgentState
from .tracked import Workload


class Stats(TypedDict):
    """What `stats()` returns."""

    steps: int
    rounds: int
    agents: int  # present now
    regroupings: int
    bytes_sent: int  # in rounds, over all out-edges, envelopes included
    bytes_total: int  # with the starts, averages and other collective calls
    bytes_uncompressed: int  # what sending the parameters after every step would have taken
    compression_ratio: float
    bits_per_parameter: float  # in one message, on one edge
    wait_seconds: float  # for other agents, in any call
    codec_seconds: float
    omega: float  # measured on recent messages
    disagreement: float  # |sum_l A[l, k] q_l - q_k| / |w_k|
    calibration: float  # the factor on the step, as a mean over the calibrated tensors
    # The setting in force, and how often the tuner has changed it.
    compressor_bits: float  # for each entry that this agent sends
    local_steps: int
    overlap: bool
    parts: int
    delay: int
    cycle: int  # 0 unless the agents keep a shared model
    retunings: int
    reports: int  # its changes to a fragment that an owner has dealt with
    left_out: int  # this agent's reports that an owner has refused as faulty


class AgentStatus:
    """The attributes of `ACTCCommunicator`, and its read-only properties."""

    _coordinator_kind: type[Coordinator] = Coordinator

    def __init__(self, workload: Workload) -> None:
        self.rank = workload.placement.agent
        self._state = AgentState(workload)
        self._coordinator = self._coordinator_kind(self._state)
        device = next((each.device for each in workload.tensors), torch.device("cpu"))
        self.reporter = Reporter(self._state, self._coordinator.group.meter, device)
        #: A loaded state that has yet to be taken up.
        self._loaded: Snapshot | None = None
        self._is_averaging = False
        #: At the own pace, the step at which this agent took up what it had loaded.
        self.resumed_from = 0
        #: Whether the caller is inside `shared_model()`.
        self.shows_shared_model = False

    @property
    def world_size(self) -> int:
        """The number of agents, present or not. It rises when a running job gains a host."""
        return self._state.config.placement.agent_count

    @property
    def steps(self) -> int:
        """Local steps so far. A resumed or rejoined agent continues the count."""
        return self._state.progress.steps

    @property
    def upcoming_round(self) -> int | None:
        """The number of the round that the next step will end with, if it will."""
        progress = self._state.progress
        return progress.rounds + 1 if progress.local + 1 >= self.options.local_steps else None

    @property
    def options(self) -> Options:
        """The options in force, with what the tuner has chosen."""
        return self._state.config.options

    @property
    def should_stop(self) -> bool:
        """True on every agent after the step that a `request_stop()` settled on."""
        return self._state.progress.should_stop

    @property
    def members(self) -> list[int]:
        """The ranks that are present."""
        return list(self._coordinator.group.members)

    @property
    def topology(self) -> Topology:
        """The graph among `members`."""
        return self._state.method.topology if self._state.method else self._state.config.graph

    @property
    def zeta(self) -> float:
        if method := self._state.method:
            return method.rates.zeta
        return 1.0 if self.options.zeta == "auto" else float(self.options.zeta)

    @property
    def beta(self) -> float:
        """0 without drift correction."""
        return method.rates.beta if (method := self._state.method) else 0.0

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors that rounds exchange."""
        return self._state.tensors.layout.tensors if self.world_size > 1 else []

    @property
    def awaits_prepare(self) -> bool:
        """Whether a loaded state has yet to be taken up."""
        return self._loaded is not None

    @property
    def awaits_resync(self) -> bool:
        return self._state.progress.awaits_resync

    @property
    def is_late(self) -> bool:
        """Whether this agent has joined a running job, and is yet to take part in a round."""
        return self._state.standing.is_late

    @property
    def lacks_the_model(self) -> bool:
        """Whether it has yet to fetch the job's model, so that its own is not worth saving."""
        is_lent = self._loaded is not None and self._loaded.is_lent
        return is_lent or (self.options.pace == "own" and not self._state.standing.is_current)

    @property
    def is_averaging(self) -> bool:
        return self._is_averaging

    @property
    def undelivered_steps(self) -> int:
        """At most so many of the latest steps are not in the shared model yet."""
        progress, options = self._state.progress, self.options
        idle = progress.rounds - progress.last_active
        return min(max(options.cycle + options.delay - idle, 0), progress.steps)

    @property
    def is_at_the_mean(self) -> bool:
        is_shared = self.shows_shared_model and self.options.cycle > 0
        return self.is_averaging or is_shared or self._state.progress.suspended == "averaged"

    @property
    def horizon(self) -> int:
        """The rounds after which an announcement from any agent has reached all."""
        return self._state.method.horizon if self._state.method else 0

    @property
    def node_horizon(self) -> int:
        """The longest in this agent's node, whose processes must stop and resync together."""
        return self._state.progress.node_horizon

    @node_horizon.setter
    def node_horizon(self, rounds: int) -> None:
        self._state.progress.node_horizon = rounds * self._state.config.is_in_a_node

    @property
    def is_asked_to_stop(self) -> bool:
        return self._state.progress.stop_requested

    @property
    def distorts(self) -> bool:
        """Whether rounds would distort weights that the loop has loaded."""
        return self._state.method is not None and self._state.method.distorts

    @property
    def has_left(self) -> bool:
        return not self._coordinator.is_open

    @property
    def lineage(self) -> str:
        """A random name for the last start or resync, which is the same on every agent."""
        return self._state.last_start.lineage

    @property
    def ancestry(self) -> Ancestry:
        """The training that the job's model holds by now."""
        return self.ancestry_at(self.steps)

    def ancestry_at(self, step: int) -> Ancestry:
        """Likewise, for a job whose agents have come to different steps."""
        return self._state.progress.ancestry.at(step)

    @property
    def position(self) -> tuple[int, int, int, str]:
        """The part of the state that is the same on every agent, and names a checkpoint."""
        progress, lineage = self._state.progress, (self._loaded or self).lineage
        return progress.steps, progress.rounds, progress.local, lineage

    @property
    def regroupings(self) -> int:
        return self._state.standing.regroupings

    def stats(self) -> Stats:
        """Counters and measurements of this agent. It does not communicate."""
        state, options, bits, entries = self._state, self.options, 0.0, 2**20
        totals, method = state.totals, state.method
        if method and method.is_open and (edges := len(method.receivers)):
            bits = 8 * method.bytes_per_round / edges / state.tensors.layout.size
        compressor = state.config.compressors[self.rank]
        compressor = compact(compressor) if options.cycle else compressor
        other = self._coordinator.group.meter.bytes + state.allowance.spent
        factors = state.inner.correction.factors() if state.inner else []
        return Stats(
            steps=state.progress.steps,
            rounds=state.progress.rounds,
            agents=len(self.members),
            regroupings=self.regroupings,
            bytes_sent=totals.sent,
            bytes_total=totals.sent + totals.other + other,
            bytes_uncompressed=totals.uncompressed,
            compression_ratio=totals.uncompressed / totals.sent if totals.sent else 1.0,
            bits_per_parameter=bits,
            wait_seconds=totals.wait + self._coordinator.group.meter.waits.seconds,
            codec_seconds=totals.codec,
            omega=method.measured.omega if method else 0.0,
            disagreement=method.disagreement() if method else 0.0,
            calibration=sum(factors) / len(factors) if factors else 1.0,
            compressor_bits=8 * compressor.nbytes(entries) / entries,
            local_steps=options.local_steps,
            overlap=bool(options.overlap),
            parts=options.parts,
            delay=options.delay,
            cycle=options.cycle,
            retunings=state.progress.retunings,
            reports=method.reports if method else 0,
            left_out=method.left_out if method else 0,
        )
