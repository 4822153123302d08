"""Everything that an agent keeps from one call to the next, grouped by how long it lasts."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor

from ...errors import GraphSplitError
from ...method import Method, Totals
from ...shared_model.catching_up import Newcomer
from ...shared_model.common_pace.driver import CommonPaceModel
from ...shared_model.driver import SharedModel
from ...shared_model.messages import Word
from ...shared_model.own_pace.clock import Clock
from ...shared_model.own_pace.driver import OwnPaceModel
from ...shared_model.serving import Allowance, Offer
from .buffers import BufferWatcher
from .configuration import Configuration
from .dealer import Dealer
from .progress import Progress
from .side_channel import SideChannel
from .tracked import TrackedTensors, Workload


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

    def note(self, lineage: str, kind: Literal["started", "resumed"], counts: bool = True) -> None:
        self.lineage, self.unseen, self.count = lineage, kind, self.count + counts


@dataclass
class Standing:
    """How this agent stands with the others, which matters when they regroup after a failure."""

    #: It has just joined a running job, and the others wait for its first round.
    is_late: bool = False
    #: Its parameters are part of the job's. A newcomer's are not, until it has copied them.
    is_current: bool = True
    #: At a resume, the agents that have left to fetch the model, and whether this is one of them.
    fetchers: set[int] = field(default_factory=set)
    is_fetching: bool = False
    calls: int = 0  # the collective ones that it has finished
    regroupings: int = 0
    regroupings_since_a_round: int = 0  # also those that failed
    #: The factor on the cycle, which is above 1 while a newcomer catches up.
    stretch: int = 1
    #: Whether this agent served a newcomer when the agents last regrouped.
    was_serving: bool = False


class AgentState:
    """One agent's data. `methods.py`, `starts.py` and `regrouping.py` work on it."""

    def __init__(self, workload: Workload) -> None:
        # For as long as the agent lives.
        self.config = Configuration(workload.options, workload.placement)
        is_chunked = all(compressor.splittable for compressor in self.config.compressors)
        self.tensors = TrackedTensors(workload, is_chunked)
        self.inner = workload.inner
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
        self.method: Method | None = None
        #: For each open block that shows other weights, the function that exchanges them and back.
        self.swaps: list[Callable[[], None]] = []
        # For on_failure="continue" under the shared model.
        self.newcomer: Newcomer | None = None
        self.offer: Offer | None = None
        self.allowance = Allowance()
        #: Where each agent has last saved a checkpoint, from the oldest on.
        self.checkpoints: dict[int, str] = {}
        # For the own pace. They outlast every start.
        self.clock = Clock(workload.placement.agent, workload.placement.founders, time.monotonic)
        self.dealer = Dealer(workload.placement.agent)
        self.on_word: Callable[[int, Word], None] = lambda sender, word: None

    def note_checkpoints(self, paths: Mapping[int, str]) -> None:
        older = {k: path for k, path in self.checkpoints.items() if k not in paths}
        self.checkpoints = older | dict(paths)

    @property
    def horizon(self) -> int:
        """The rounds after which an announcement from any agent has reached all."""
        return max(self.method.horizon if self.method else 0, self.progress.node_horizon)

    @property
    def shared(self) -> SharedModel[Any] | None:
        """The method, if it is the shared model."""
        return self.method if isinstance(self.method, SharedModel) else None

    @property
    def common_paced(self) -> CommonPaceModel | None:
        return self.method if isinstance(self.method, CommonPaceModel) else None

    @property
    def own_paced(self) -> OwnPaceModel | None:
        return self.method if isinstance(self.method, OwnPaceModel) else None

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

    def interrupt(self) -> None:
        if self.method:
            self.method.interrupt()

    def unwritten(self) -> Iterable[Tensor]:
        """For each chunk, what an exact mean has to add to the parameters. It may be empty."""
        is_current = self.method and not self.progress.suspended and self.method.layout.follow()
        return self.method.unwritten() if self.method and is_current else ()

    def drain(self) -> None:
        if self.method:
            self.method.drain()
