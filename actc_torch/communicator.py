"""Compress, exchange and combine."""

import contextlib
import json
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, TypedDict

import torch
from torch import Tensor

from .compression import CompressorSpec
from .compression.randomness import message_seed
from .engine import handshake, snapshot, transfers
from .engine.layout import Chunk, Layout, distinct
from .engine.network import JOIN, Network
from .engine.node import Node
from .engine.options import Options, Zeta
from .engine.progress import Progress
from .engine.state import Message, compile_kernels, is_well_formed
from .errors import ACTCError
from .topology import Topology, TopologySpec
from .transport.channel import non_finite
from .transport.frames import rejected
from .transport.mesh import Mesh
from .transport.sites import identity

_ROUNDS_BEFORE_JUDGING_OMEGA = 8


class Stats(TypedDict):
    steps: int
    rounds: int
    agents: int  # present now
    regroupings: int
    bytes_sent: int  # in rounds, over all out-edges, envelopes included
    bytes_uncompressed: int  # what sending the parameters after every step would have taken
    compression_ratio: float
    bits_per_parameter: float  # in one message, on one edge
    wait_seconds: float
    codec_seconds: float
    omega: float  # measured on recent messages
    disagreement: float  # |sum_l A[l, k] q_l - q_k| / |w_k|


class ACTCCommunicator:
    """ACTC for a list of tensors: change them in place, then call `step()`.

    With step_k what agent k added to its tensors w_k since the last round:

        psi_k = w_k + step_k / zeta              adapt
        q_k  += zeta Q_k(psi_k - q_k)            compress: only Q_k crosses the wire
        w_k   = sum_l A[l, k] q_l                combine

    Neither q_k nor a copy of any neighbour is stored. An agent keeps w_k and the gap
    s_k = w_k - q_k, which is small and so loses nothing to rounding. With C = A.T - I:

        Q_k  = Q(s_k + step_k / zeta)
        d    = zeta (C Q)_k
        s_k += d;   w_k += d + zeta Q_k

    `overlap` takes d from the previous round's messages, and Q_k from this round's.

    `error_feedback` runs CHOCO-SGD's update (Koloskova et al., ICML 2019) on the same messages.
    The tensors x_k stay unquantized, and h_k, their image at the neighbours, chases them:

        Q_k  = Q(x_k - h_k);   h_k += Q_k / (1 + omega_k);   x_k += zeta (C h)_k

    The options are those of `ACTCOptimizer`. `frozen` tensors are never exchanged in a round; they
    are only copied from rank 0 at the start.

    >>> import torch
    >>> w = torch.zeros(3)
    >>> communicator = ACTCCommunicator([w])
    >>> w += 1
    >>> communicator.step()
    >>> communicator.steps
    1
    """

    def __init__(
        self,
        tensors: Iterable[Tensor],
        topology: TopologySpec = "auto",
        compressor: CompressorSpec = "qsgd:4",
        *,
        zeta: Zeta = "auto",
        local_steps: int = 1,
        overlap: bool = False,
        error_feedback: bool = False,
        objective: Literal["perron", "uniform"] = "perron",
        init: Literal["broadcast", "local"] = "broadcast",
        seed: int = 0,
        timeout: float = 300.0,
        on_failure: Literal["raise", "continue"] = "raise",
        group: Any = None,
        frozen: Iterable[Tensor] = (),
    ) -> None:
        if isinstance(tensors, Tensor):
            raise TypeError("Expected a list of tensors. Wrap a single one: [tensor].")
        self._options = options = Options(
            topology, compressor, zeta, local_steps, overlap, error_feedback, objective, init,
            seed, timeout, on_failure,
        )  # fmt: skip
        self.rank, self.world_size = identity(group)
        self._progress = Progress()
        self._node = node = Node(options, self.rank, self.world_size, self._progress)
        self._totals = {"sent": 0, "uncompressed": 0, "wait": 0.0, "codec": 0.0}
        self._saved: dict[str, Any] | None = None
        self._averaging = False
        if self.world_size > 1:
            node.track(tensors, frozen)
            compile_kernels(node.compressors)
        self._network = Network(options, group, self._progress, node)
        self._network.connect()
        #: Whether this process entered a network that was already training.
        self.rejoined = self._network.late
        if self.world_size > 1:
            self._start(init == "broadcast", "the start")

    # ---- the recursion

    def step(self) -> None:
        """Count a local step, and run a round after every `local_steps` of them."""
        self.check_not_averaging("step()")
        if self._saved is not None:
            self._prepare_after_change()
        progress = self._progress
        progress.steps, progress.local = progress.steps + 1, progress.local + 1
        if self.world_size > 1:
            self._totals["uncompressed"] += self._node.layout.nbytes * self._out_degree
        if progress.local < self._options.local_steps:
            return
        if self.world_size == 1:
            progress.news(True, lambda: 0)
            progress.finish_round()
        else:
            self._network.round(lambda: self._exchange(active=True))

    def _exchange(self, active: bool) -> None:
        node, start = self._node, time.perf_counter()
        state, channel = node.state, node.channel
        if state is None or channel is None:
            raise node.split or ACTCError("An earlier start failed. Call resync() on every agent.")
        if not node.layout.follow():
            raise ACTCError("A parameter changed its shape or type. Call resync() on every agent.")
        round_, channel.waited = self._progress.rounds + 1, 0.0
        news = self._progress.news(active, lambda: node.wiring.horizon)
        # With overlap, the previous round; there is none right after a start.
        arriving = next(iter(channel.in_flight), None) if self._options.overlap else round_

        for chunk in node.layout.chunks:  # the wire carries one chunk while the next is encoded
            if not state.compress(chunk, self._own(round_, chunk)):
                raise non_finite(self.rank, round_)
            channel.send(round_, chunk.index, news)

        chunks = node.layout.chunks
        received: Iterable[list[Message]] = (
            [] if arriving is None else self._receive(arriving, chunk) for chunk in chunks
        )
        if self._options.overlap:  # the wire is busy anyway, so check all before applying any
            received = list(received)
        for chunk, messages in zip(chunks, received, strict=True):
            if arriving != round_:
                messages.append(self._own(round_, chunk)._replace(weight=0.0))
            state.combine(chunk, messages)
            if arriving is not None:
                channel.release(arriving, chunk.index)

        torch.autograd.graph.increment_version(node.layout.tensors)
        self._totals["sent"] += channel.bytes_per_round
        self._totals["wait"] += channel.waited
        self._totals["codec"] += time.perf_counter() - start - channel.waited
        if round_ >= _ROUNDS_BEFORE_JUDGING_OMEGA:
            node.wiring.warn_if_unstable(state.omega)

    def _message(self, agent: int, round_: int, chunk: Chunk, payload: Tensor) -> Message:
        seed = message_seed(self._options.seed, agent, round_, chunk.index)
        weight = self._node.wiring.weight(agent)
        return Message(self._node.codec(agent, chunk), seed, payload, weight)

    def _own(self, round_: int, chunk: Chunk) -> Message:
        """An agent applies its own message as decoded, exactly as its neighbours do."""
        assert self._node.channel is not None
        payload = self._node.channel.outbox(round_, chunk.index)
        return self._message(self.rank, round_, chunk, payload)

    def _receive(self, round_: int, chunk: Chunk) -> list[Message]:
        """A chunk's messages, all checked before any is applied, with the agent's own last."""
        assert self._node.channel is not None
        received = self._node.channel.receive(round_, chunk.index)
        messages = []
        for sender, (header, payload) in received.items():
            messages.append(self._message(sender, round_, chunk, payload))
            if not is_well_formed(messages[-1], chunk):
                raise rejected(sender, round_, "has content that decodes to NaN or infinity")
            self._progress.hear(header.first, header.second)
        return [*messages, self._own(round_, chunk)]

    # ---- collective calls

    def _start(self, broadcast: bool, what: str, *tracked: Any) -> None:
        def start(mesh: Mesh) -> None:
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
            self._saved = None

    def prepare(
        self, tensors: Iterable[Tensor] | None = None, frozen: Iterable[Tensor] | None = None
    ) -> None:
        """Collective: take up the values, or the state dict, that were loaded since the start.

        Call it after loading and before changing the tensors. It starts anew only if it has to.
        """
        self.check_not_averaging("step()")
        node, saved = self._node, self._saved
        if self.world_size > 1 and self._network.late and node.state is not None:
            transfers.restore(node.state)  # the network's parameters win over loaded ones
        elif self.world_size > 1:
            tracked = self._tracked(tensors, frozen)

            def begin(mesh: Mesh) -> None:
                node.track(*tracked)
                node.begin(mesh, saved)

            self._network.collective("the first step()", begin, before=node.drain, restarts=True)
        self._saved = None

    def _prepare_after_change(self) -> None:
        """`step()` came straight after a load, so the tensors already hold the new step."""
        assert self._saved is not None
        self._saved["digest"] = "unchecked"
        self.prepare()

    def _tracked(self, tensors: Any, frozen: Any) -> tuple[list[Tensor], list[Tensor]]:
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
    def averaged(self, extra: Iterable[Tensor] = ()) -> Iterator[None]:
        """Collective: inside, the tensors and `extra` hold the plain mean over the agents."""
        if self.world_size == 1 or self._averaging:
            yield
            return
        layout = Layout([*self._node.layout.tensors, *distinct(extra)])
        values = self._mean(layout, "averaged()")
        transfers.swap(layout, values)
        self._averaging, lineage = True, self._node.lineage
        try:
            yield
        finally:
            self._averaging = False
            # After a regrouping inside the block, the network goes on from the average.
            if lineage == self._node.lineage and layout.follow():
                transfers.swap(layout, values)

    def average(self, tensors: Iterable[Tensor]) -> None:
        """Collective: replace tensors that rounds do not exchange by their mean over the agents."""
        if self.world_size > 1:
            layout = Layout(tensors)
            transfers.swap(layout, self._mean(layout, "average()"))

    def _mean(self, layout: Layout, what: str) -> list[Tensor]:
        shapes = f"{layout.size} values (shapes {handshake.fingerprint(layout.description)})"
        return self._network.collective(
            what, lambda mesh: transfers.average(mesh, layout, what), detail=shapes
        )

    def gather(self, value: Any = None) -> dict[int, Any]:
        """Collective: a JSON value from each agent that is present, by rank."""
        json.dumps(value)  # a value that cannot be sent is the caller's error, not the network's
        return self._network.collective("gather()", lambda mesh: mesh.gather(value, "gather()"))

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
        if self._averaging:
            raise ACTCError(f"{call} cannot run inside averaged(). Leave the with block first.")

    # ---- local queries

    @property
    def steps(self) -> int:
        """Local steps so far. A resumed or rejoined agent continues the count."""
        return self._progress.steps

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
            return self._node.wiring.zeta
        return 1.0 if self._options.zeta == "auto" else float(self._options.zeta)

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
    def regroupings(self) -> int:
        return self._network.regroupings

    @property
    def _out_degree(self) -> int:
        return len(self._node.wiring.receivers)

    def stats(self) -> Stats:
        """Counters and measurements of this agent. It does not communicate."""
        totals, state, channel = self._totals, self._node.state, self._node.channel
        bits = 0.0
        if channel is not None and self._out_degree:
            bits = 8 * channel.bytes_per_round / self._out_degree / self._node.layout.size
        return Stats(
            steps=self._progress.steps,
            rounds=self._progress.rounds,
            agents=len(self.members),
            regroupings=self.regroupings,
            bytes_sent=int(totals["sent"]),
            bytes_uncompressed=int(totals["uncompressed"]),
            compression_ratio=totals["uncompressed"] / totals["sent"] if totals["sent"] else 1.0,
            bits_per_parameter=bits,
            wait_seconds=totals["wait"],
            codec_seconds=totals["codec"],
            omega=state.omega if state else 0.0,
            disagreement=state.disagreement() if state else 0.0,
        )

    def state_dict(self) -> dict[str, Any]:
        """This agent's state, as tensors and primitives. It does not communicate."""
        if self._saved is not None:
            return dict(self._saved)
        exact = self._progress.steps + self._progress.rounds > 0 and not self._averaging
        return snapshot.take(self._node, self._network.mesh, self.world_size, self._totals, exact)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """It does not communicate: the agents compare what they loaded at the next step."""
        snapshot.check(state, self.rank, self.world_size)
        if self.is_late or (self._saved is None and snapshot.is_current(state, self._node)):
            return
        self._saved = snapshot.adopt(state, self._node, self.world_size)
        self._totals.update(state["totals"])
