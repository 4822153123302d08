"""Everything that an agent keeps from one call to the next, grouped by how long it lasts."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from ..._utils.archive import Stored, in_memory
from ...errors import GraphSplitError
from ...gossip.backends.selection import Backends
from ...gossip.channel import Channel
from ...gossip.corrections.side_payload import SidePayloads
from ...gossip.neighbours import Neighbours
from ...gossip.recursions import Recursion
from ...inner.optimizer import InnerCorrections
from ...shared_model.allowance import Allowance
from ...shared_model.driver import Cycle
from ...shared_model.replica import Replica
from ...shared_model.state import SharedModel
from .buffers import BufferWatcher
from .configuration import Configuration
from .progress import Progress
from .side_channel import SideChannel
from .statistics import OmegaEstimate, Totals
from .tracked import TrackedTensors, Workload


@dataclass
class Pipeline:
    """What a round computes with. Each start, and each change of options, builds a new one."""

    recursion: Recursion
    backends: Backends
    side_payloads: SidePayloads
    measured: OmegaEstimate

    def buffers(self) -> list[Tensor]:
        """All its state, in the order in which checkpoints hold it."""
        return [*self.recursion.buffers(), *self.side_payloads.buffers()]

    def restore(self, saved: Sequence[Tensor | Stored]) -> None:
        for buffer, values in zip(self.buffers(), saved, strict=True):
            buffer.copy_(in_memory(values, buffer))


@dataclass
class SharedPipeline:
    """What a `Pipeline` is to the other recursions, for the shared-model recursion."""

    recursion: SharedModel
    measured: OmegaEstimate

    def buffers(self) -> list[Tensor]:
        return self.recursion.buffers()

    def restore(self, saved: Sequence[Tensor | Stored]) -> None:
        self.recursion.restore(in_memory(saved))


@dataclass
class LastStart:
    """What an agent remembers of its last start."""

    #: A random name for it. Saved states with different names do not belong together.
    lineage: str = ""
    #: How many starts there have been. A regrouping that keeps the shared model is none.
    count: int = 0
    #: The checksums of the tensors right after it.
    digests: list[int | None] = field(default_factory=list)
    #: What kind it was, until the tuner has seen it.
    unseen: Literal["", "started", "resumed"] = ""
    #: Why it failed, if the agents that are left do not form a connected graph.
    split: GraphSplitError | None = None


@dataclass
class Standing:
    """How this agent stands with the others, which matters when they regroup after a failure."""

    #: It has just joined a running job, and the others wait for its first round.
    is_late: bool = False
    #: Its parameters are part of the job's. A newcomer's are not, until it has copied them.
    is_current: bool = True
    calls: int = 0  # the collective ones that it has finished
    regroupings: int = 0
    regroupings_since_a_round: int = 0  # also those that failed
    #: The factor on the cycle, which is above 1 while a newcomer catches up.
    stretch: int = 1
    #: Whether this agent served a newcomer when the agents last regrouped.
    was_serving: bool = False


class AgentState:
    """One agent's data. The functions of `starting.py`, `round.py` and the others work on it."""

    def __init__(self, workload: Workload) -> None:
        # For as long as the agent lives.
        self.config = Configuration(workload.options, workload.placement)
        is_chunked = all(compressor.splittable for compressor in self.config.compressors)
        self.tensors = TrackedTensors(workload, is_chunked)
        self.corrections: InnerCorrections | None = workload.corrections
        self.progress, self.totals, self.standing = Progress(), Totals(), Standing()
        self.side: SideChannel | None = None
        if workload.sums is not None and workload.placement.agent_count > 1:
            placement = workload.placement  # DDP passes a node's buffers on from its first process
            is_wanted = workload.options.broadcast_buffers and not placement.is_sharded
            model = workload.model if is_wanted and not placement.index else None
            buffers = None if model is None else BufferWatcher(model, self.tensors.layout.tensors)
            self.side = SideChannel(workload.sums, buffers)
        # From one start to the next. A lone agent never has them.
        self.last_start = LastStart()
        self.neighbours: Neighbours | None = None
        self.pipeline: Pipeline | SharedPipeline | None = None
        #: It is dropped as soon as the connections break.
        self.channel: Channel | Cycle | None = None
        #: For each open block that shows other weights, the function that exchanges them and back.
        self.swaps: list[Callable[[], None]] = []
        # For on_failure="continue" under the shared model.
        #: The cycle whose connections have broken, until its turns are settled.
        self.interrupted: Cycle | None = None
        #: A newcomer's copy of the shared model, until it has joined.
        self.replica: Replica | None = None
        self.allowance = Allowance()
        #: Where each agent has last saved a checkpoint, from the oldest on.
        self.checkpoints: dict[int, str] = {}

    @property
    def horizon(self) -> int:
        """The rounds after which an announcement from any agent has reached all."""
        least = max(self.progress.node_horizon, isinstance(self.pipeline, SharedPipeline))
        return max(self.neighbours.horizon if self.neighbours else 0, least)

    @contextlib.contextmanager
    def own_weights(self) -> Iterator[None]:
        """Inside, the tensors hold this agent's own weights, whichever blocks are open."""
        swaps, self.swaps = self.swaps, []
        for swap in reversed(swaps):
            swap()
        try:
            yield
        finally:
            for swap in swaps:
                swap()
            self.swaps = swaps

    def drop_channel(self, is_regrouping: bool = False) -> None:
        """Give up the messages in flight, which nobody will wait for."""
        if isinstance(self.channel, Cycle):
            self.channel.close()
            self.interrupted = self.channel if is_regrouping else None
        self.channel = None

    def unwritten(self) -> Iterable[Tensor]:
        """For each chunk, what an exact mean has to add to the parameters. It may be empty."""
        recursion = self.pipeline.recursion if self.pipeline else None
        if recursion and not self.progress.suspended and recursion.layout.follow():
            return recursion.unwritten()
        return ()

    def drain(self) -> None:
        """Receive and discard the messages that are in flight."""
        if self.channel is not None:
            self.channel.drain()
