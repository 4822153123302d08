"""Everything that a start or a resync builds anew: layout, state, wiring and channel."""

import logging
import secrets
import warnings
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from ..compression import Compressor, per_agent
from ..errors import CheckpointError, GraphSplitError, MismatchError, NonFiniteError
from ..topology import make_topology
from ..transport.channel import Channel
from ..transport.mesh import Mesh
from . import handshake, transfers
from .layout import Chunk, Layout
from .options import Options
from .progress import Progress
from .state import State
from .wiring import Wiring, graph_among

logger = logging.getLogger(__name__)


class Node:
    layout: Layout
    frozen: Layout
    wiring: Wiring

    def __init__(self, options: Options, agent: int, agents: int, progress: Progress) -> None:
        self.options, self.agent, self.progress = options, agent, progress
        self.compressors = per_agent(options.compressor, agents)
        self.topology = self._full = make_topology(options.topology, agents, options.seed)
        self.state: State | None = None
        self.channel: Channel | None = None
        self.split: GraphSplitError | None = None
        #: Names the last time-0 exchange. States with different names do not belong together.
        self.lineage = ""
        self._mesh: Mesh | None = None
        self._start_digests: list[int | None] = []

    def codec(self, agent: int, chunk: Chunk) -> Compressor:
        return self.compressors[agent].for_dtype(chunk.dtype)

    def track(self, tensors: Iterable[Tensor], frozen: Iterable[Tensor]) -> None:
        self.layout = Layout(tensors, all(c.splittable for c in self.compressors))
        self.frozen = Layout(frozen)
        if not self.layout.chunks:
            raise ValueError("There is nothing to exchange: no parameter requires a gradient.")

    def settings(self) -> dict[str, Any]:
        settings = handshake.describe(self.options, self._full, self.compressors, self.layout)
        return settings | {"frozen parameters": self.frozen.size}

    def fingerprint(self, mesh: Mesh) -> str:
        """Equal exactly when saved buffers still mean what they meant."""
        ignored = ("init", "on_failure", "frozen parameters")
        settings = {name: value for name, value in self.settings().items() if name not in ignored}
        return handshake.fingerprint([settings, mesh.members])

    def disconnect(self, error: BaseException | None = None) -> None:
        if self.channel is not None and error is not None:
            self.channel.say_goodbye(1.0, error)
        if self._mesh is not None:
            self._mesh.farewell = None
        self.channel = None

    def drain(self) -> None:
        if self.channel is not None:
            self.channel.drain()

    def _digests(self) -> list[int | None]:
        return [self.layout.digest(), self.frozen.digest()]

    def _shake_hands(self, mesh: Mesh, what: str, **more: Any) -> dict[int, Any]:
        report = {"settings": self.settings(), "digests": self._digests(), **more}
        reports = mesh.gather(report | {"token": secrets.token_hex(8)}, what)
        if problem := handshake.differences({k: r["settings"] for k, r in reports.items()}):
            raise MismatchError(problem)
        return reports

    def start(self, mesh: Mesh, broadcast: bool, what: str) -> None:
        """The time-0 exchange, from the first agent's parameters or from each one's own."""
        reports = self._shake_hands(mesh, what, rounds=self.progress.rounds)
        if handshake.differ(rounds := {k: r["rounds"] for k, r in reports.items()}):
            raise MismatchError(
                f"{what} was called after different rounds: {handshake.by_value(rounds)}. Call it "
                "at the same step, or after optimizer.join()."
            )
        self._start(mesh, reports, mesh.members[0] if broadcast else None, True, what)

    def restart(self, mesh: Mesh, donor: int | None, adopt: bool) -> None:
        """Start again among new members. Those that `adopt` take the donor's parameters."""
        self.layout.follow()
        reports = self._shake_hands(mesh, "regrouping", adopts=adopt)
        self._start(mesh, reports, donor, adopt, "regrouping")

    def begin(self, mesh: Mesh, saved: dict[str, Any] | None) -> None:
        """Before the first step: take up what was loaded since the optimizer was built."""
        what, progress = "the first step()", self.progress
        position = f"no state (round {progress.rounds})"
        if saved is not None:
            position = f"round {progress.rounds} of run {saved['lineage']}"
        obstacle = self._obstacle_to_resuming(mesh, saved)
        reports = self._shake_hands(mesh, what, position=position, obstacle=obstacle)
        if handshake.differ(positions := {k: r["position"] for k, r in reports.items()}):
            raise CheckpointError(
                f"The agents loaded states from different steps or runs: "
                f"{handshake.by_value(positions)}. Load on every agent what it saved at one and "
                "the same step; actc.load_checkpoint does that."
            )
        obstacles = [report["obstacle"] for report in reports.values() if report["obstacle"]]
        if not obstacles:
            return None if saved is None else self._resume(mesh, saved)
        if saved is not None and progress.rounds:
            logger.warning("Resuming through a resync, because %s.", obstacles[0])
        if obstacle and "parameters" in obstacle and saved is not None:
            warnings.warn(
                f"The parameters of agent {self.agent} are not those that its optimizer state was "
                "saved with, so training restarts from them by a resync. For an exact resume, "
                "also load the model that this agent saved at the same step.",
                RuntimeWarning,
                stacklevel=2,
            )
        broadcast = self.options.init == "broadcast" and not progress.rounds
        return self._start(mesh, reports, mesh.members[0] if broadcast else None, True, what)

    def _obstacle_to_resuming(self, mesh: Mesh, saved: dict[str, Any] | None) -> str | None:
        if saved is None:
            # The tensors may have been replaced, or their values loaded, since the last start.
            same = self.state is not None and self.state.layout.matches(self.layout)
            if not (same and self.channel and self._digests() == self._start_digests):
                return "the parameters have changed"
            assert self.state is not None
            self.layout = self.state.layout
        elif saved["buffers"] is None:
            return "the saved state does not continue exactly on these agents"
        elif saved["fingerprint"] != self.fingerprint(mesh):
            return "the agents, the graph, the model or an option changed"
        elif saved["digest"] not in ("unchecked", self.layout.digest()):
            return "the parameters are not the saved ones"
        return None

    def _start(
        self, mesh: Mesh, reports: dict[int, Any], root: int | None, adopt: bool, what: str
    ) -> None:
        self.disconnect()
        self.state = None  # free the old buffers first
        digests = {agent: report["digests"] for agent, report in reports.items()}
        if root is not None:
            for part, layout in enumerate((self.layout, self.frozen)):
                adopters = [k for k, report in reports.items() if report.get("adopts", True)]
                if any(digests[k][part] != digests[root][part] for k in adopters):
                    transfers.copy_from(root, mesh, layout, adopt, what)
                    for k in adopters:
                        digests[k][part] = digests[root][part]
        trainable = {agent: digest[0] for agent, digest in digests.items()}
        if bad := [agent for agent, digest in trainable.items() if digest is None]:
            raise NonFiniteError(f"The parameters of agents {bad} hold NaN or infinity.", bad[0])
        self.lineage = reports[mesh.members[0]]["token"]
        state = self._wire(mesh)
        identical = not handshake.differ(trainable)
        transfers.exchange_at_time_zero(mesh, state, self.wiring, identical, what)
        self._start_digests = digests[self.agent] if identical else self._digests()
        self._open(mesh, state, max(self.progress.rounds + 1, self.progress.resume_round))

    def _resume(self, mesh: Mesh, saved: dict[str, Any]) -> None:
        self.disconnect()
        self.state, self.lineage = None, saved["lineage"]
        state, rounds = self._wire(mesh, saved["zeta"]), self.progress.rounds
        for buffer, values in zip(state.buffers(), saved["buffers"], strict=True):
            buffer.copy_(values)
        channel = self._open(mesh, state, rounds if saved["in_flight"] else rounds + 1)
        for chunk, payload in enumerate(saved["in_flight"]):  # the neighbours still need it
            channel.outbox(rounds, chunk).copy_(payload)
            channel.send(rounds, chunk, (rounds, 0))

    def _wire(self, mesh: Mesh, saved_zeta: float | None = None) -> State:
        try:
            self.topology = graph_among(mesh.members, self._full, self.options)
        except GraphSplitError as error:
            self.split = error
            raise
        entries = max(chunk.size for chunk in self.layout.chunks)
        first, self.split = self._mesh is None, None
        wiring = Wiring(
            self.agent, mesh.members, self.topology, self.compressors, entries, self.options
        )
        # Hosts may round differently, and zeta has to be the same to the last bit.
        wiring.zeta = mesh.gather(saved_zeta or wiring.zeta, "choosing zeta")[mesh.members[0]]
        self.wiring, self._mesh = wiring, mesh
        if first and self.agent == mesh.members[0]:
            wiring.report_objective()
        if first and self.options.zeta != "auto":
            wiring.warn_if_unstable()
        return State(self.layout, wiring.rule())

    def _open(self, mesh: Mesh, state: State, first_round: int) -> Channel:
        def sizes(agent: int) -> list[int]:
            return [self.codec(agent, chunk).nbytes(chunk.size) for chunk in self.layout.chunks]

        incoming = {sender: sizes(sender) for sender in self.wiring.senders}
        depth = 2 if self.options.overlap else 1
        receivers = self.wiring.receivers
        self.channel = Channel(mesh, sizes(self.agent), incoming, receivers, first_round, depth)
        self.state = state
        return self.channel
