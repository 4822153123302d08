"""An agent's life around its rounds: starting, collective calls and saving."""

import contextlib
import copy
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from torch import Tensor

from ..cluster.node.placement import Placement
from ..cluster.process_group import ProcessGroup
from ..cluster.quantized_mean import check_precision
from ..corrections import moments, tracking
from ..errors import ACTCError
from ..options import Options
from ..parameters.kinds import distinct
from ..parameters.layout import Layout
from ..recursions import triton_device
from . import handshake, resuming, transfers
from .calls import JOIN, Network
from .queries import Queries
from .snapshot import NOBODY, Snapshot
from .state import AgentState, Trainee
from .statistics import Totals
from .warm_up import compile_kernels


class Agent(Queries, ABC):
    """All of `ACTCCommunicator` but the round itself."""

    def __init__(
        self,
        options: Options,
        placement: Placement,
        tensors: Iterable[Tensor],
        frozen: Iterable[Tensor],
        trainee: Trainee | None = None,
    ) -> None:
        self._corrections = trainee.corrections if trainee else None
        self.rank, self.world_size = placement.agent, placement.agent_count
        self._node = node = AgentState(options, placement, trainee)
        self._progress = node.progress
        if self.world_size > 1:
            node.track(tensors, frozen)
            compile_kernels(node.compressors, options.may_stagger)
            triton_device(node.layout, node.compressors)  # it compiles, so before anyone waits
            if options.mix_moments:
                moments.compile_codec()
            if options.track_gradients:
                tracking.compile_codec()
        self._network = Network(options, placement.agents, self._progress, node)
        self._network.connect()
        #: Whether this process entered a network that was already training.
        self.rejoined = self._network.late
        if self.world_size > 1:
            self._start(options.init == "broadcast", "the start")
            self._network.note_start()

    @abstractmethod
    def _exchange(self, active: bool) -> None:
        """One round. An agent that has run out of data is not `active`."""

    # ---- collective calls

    def _start(self, broadcast: bool, what: str, *tracked: list[Tensor]) -> None:
        def start(mesh: ProcessGroup) -> None:
            if tracked:
                self._node.track(*tracked)
            self._node.start(mesh, broadcast, what)

        self._network.collective(what, start, before=self._node.drain, restarts=True)

    def resync(
        self, tensors: Iterable[Tensor] | None = None, frozen: Iterable[Tensor] | None = None
    ) -> None:
        """Collective: the time-0 exchange again, from the current values or from new `tensors`."""
        self.check_not_averaging("resync()")
        if self.world_size > 1:
            self._start(False, "resync()", *self._tracked(tensors, frozen))
            self._saved = self._progress.rounds_before_load = None

    def prepare(
        self, tensors: Iterable[Tensor] | None = None, frozen: Iterable[Tensor] | None = None
    ) -> None:
        """Collective: take up the values, or the state dict, that were loaded since the start.

        Call it after loading and before changing the tensors. It starts anew only if it has to.
        """
        self.check_not_averaging("step()")
        node, saved = self._node, self._saved
        if self.world_size > 1 and self._network.late and node.passes is not None:
            node.passes.recursion.restore_start()  # the network's parameters win over loaded ones
        elif self.world_size > 1:
            tracked = self._tracked(tensors, frozen)

            def begin(mesh: ProcessGroup) -> None:
                node.track(*tracked)
                resuming.begin(node, mesh, saved)

            self._network.collective("the first step()", begin, before=node.drain, restarts=True)
        self._saved = self._progress.rounds_before_load = None

    def restart_soon(self, holding: str = "") -> None:
        """Have all agents resync, at a round that the messages announce. Any one may ask.

        `holding` says why this agent's tensors must not pass through the compressor until then.
        """
        if self.world_size > 1 and not self.is_late:
            self._progress.restart_requested = True
            self._progress.holding = holding or self._progress.holding

    def check_tensors(self) -> None:
        """Before a step, so that the agent is still in the network to take the advice."""
        if self.world_size > 1 and not self._node.layout.follow():
            raise ACTCError("A parameter changed its shape or type. Call resync() on every agent.")

    def _prepare_after_change(self) -> None:
        """`step()` came straight after a load, so the tensors already hold the new step."""
        if self._saved and self._saved.exact:
            self._saved.exact.digest = resuming.UNCHECKED
        self.prepare()

    def _tracked(
        self, tensors: Iterable[Tensor] | None, frozen: Iterable[Tensor] | None
    ) -> tuple[list[Tensor], list[Tensor]]:
        if selection := self._node.selection:
            selection.renew()
            return selection.split()
        return (
            list(self._node.layout.tensors if tensors is None else tensors),
            list(self._node.frozen.tensors if frozen is None else frozen),
        )

    def join(self) -> None:
        """Collective: relay for the agents that still have data, until all have joined."""
        self.check_not_averaging("join()")
        if self.world_size == 1:
            return
        if self._saved is not None:
            self.prepare()
        progress = self._progress

        def relay() -> None:
            progress.last_active = max(progress.last_active, progress.rounds)
            # All agents learn the last active round within the horizon, so all stop together.
            while True:
                self._network.attempt_round(lambda: self._exchange(active=False))
                if progress.rounds >= progress.last_active + self._node.wiring.horizon:
                    return

        self._network.collective(JOIN, lambda mesh: None, before=relay)

    @contextlib.contextmanager
    def averaged(
        self, extra: Iterable[Tensor] = (), keep: bool = False, *, precision: float | None = None
    ) -> Iterator[None]:
        """Collective: inside, the tensors and `extra` hold the plain mean over the agents.

        With `keep` they stay at it, and any further steps begin with a resync. With a
        `precision`, such as 0.005 of each tensor's size, only the agents' differences travel.
        """
        check_precision(precision)
        if self.world_size == 1 or self.is_averaging:
            yield
            return
        layout = Layout([*self._node.layout.tensors, *distinct(extra)])
        values, lineage = (
            self._mean(layout, "averaged()", self._node.unwritten, precision),
            self.lineage,
        )

        def swap() -> None:
            # After a regrouping inside the block, the network goes on from the average.
            if lineage == self.lineage and layout.follow():
                transfers.swap(layout, values)

        swap()
        self._swap = swap
        try:
            yield
        finally:
            self._swap = None
            self.restart_soon("averaged") if keep else swap()

    @contextlib.contextmanager
    def own_values(self) -> Iterator[None]:
        """Inside `averaged()`, step out of it for a while. It does not communicate."""
        swap, self._swap = self._swap, None
        assert swap is not None
        swap()
        try:
            yield
        finally:
            swap()
            self._swap = swap

    def average(self, tensors: Iterable[Tensor]) -> None:
        """Collective: replace tensors that rounds do not exchange by their mean over the agents."""
        if self.world_size > 1:
            layout = Layout(tensors)
            transfers.swap(layout, self._mean(layout, "average()"))

    def _mean(
        self,
        layout: Layout,
        what: str,
        extra: Callable[[], Iterable[Tensor]] = tuple,
        precision: float | None = None,
    ) -> list[Tensor]:
        shapes = f"{layout.size} values (shapes {handshake.fingerprint(layout.description)})"
        return self._network.collective(
            what,
            lambda mesh: transfers.average(mesh, layout, what, extra(), precision),
            detail=f"{shapes} at precision {precision:g}" if precision else shapes,
        )

    def gather(self, value: Any = None, what: str = "gather()") -> dict[int, Any]:
        """Collective: a JSON value from each agent that is present, by rank."""
        json.dumps(value)  # a value that cannot be sent is the caller's error, not the network's
        return self._network.collective(what, lambda mesh: mesh.gather(value, what))

    def broadcast(self, data: bytes | None, root: int) -> bytes | None:
        """Collective: the bytes of `root`, or None if it has been lost."""
        return self._network.collective("broadcast()", lambda m: transfers.share(m, data, root))

    def request_stop(self) -> None:
        """Ask all agents to pause after one and the same round. Safe in a signal handler."""
        self._progress.stop_requested = True

    def close(self) -> None:
        """Leave in good order. It happens by itself when the process ends."""
        self._network.close()

    def check_not_averaging(self, call: str) -> None:
        if self.is_averaging:
            raise ACTCError(f"{call} cannot run inside averaged(). Leave the with block first.")

    # ---- saving and loading

    def state_dict(self) -> dict[str, Any]:
        """This agent's state, as tensors and primitives. It does not communicate."""
        exact = self._progress.steps + self._progress.rounds > 0 and not self.is_averaging
        return (self._saved or resuming.take(self._node, self._network.mesh, exact)).to_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """It does not communicate: the agents compare what they loaded at the next step."""
        self._load(Snapshot.from_dict(state, self.rank, self.world_size))

    def load_position(self, position: tuple[int, int, int, str]) -> None:
        """`load_state_dict`, for one that kept no more than the `position`."""
        self._load(Snapshot(NOBODY, self.world_size, *position, Totals()))

    def _load(self, saved: Snapshot) -> None:
        progress = self._progress
        if self.is_late:
            return
        if self._saved is not None or not resuming.is_current(saved, self._node):
            self._saved = copy.deepcopy(saved)
            if saved.agents != self.world_size:
                self._saved.agent, self._saved.agents = self.rank, self.world_size
            if progress.steps:  # the saved count may have these bytes already
                self._network.mesh.meter.bytes = 0
            resuming.move_to(self._saved, self._node)
        elif saved.exact and saved.agent == self.rank:
            if progress.restart_round <= progress.rounds:  # what was loaded before it is undone
                progress.cancel_restart()
        elif progress.steps + progress.rounds:
            # The others cannot know that this agent has loaded, and may have loaded nothing.
            self.restart_soon("loaded")
