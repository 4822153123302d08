"""Everything that a start or a resync builds anew: layout, wiring, recursion and channel."""

import functools
import logging
import secrets
import sys
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..backends import decoding_check
from ..cluster.channel import Channel
from ..cluster.node.placement import Placement
from ..cluster.process_group import ProcessGroup
from ..compression import Compressor, per_agent
from ..corrections.inner import InnerCorrections
from ..corrections.side_payload import Riders
from ..errors import GraphSplitError, MismatchError, NonFiniteError
from ..options import Options
from ..parameters import naming
from ..parameters.kinds import check_apart, has_plain_values, local, plain_parts
from ..parameters.layout import Chunk, Layout
from ..parameters.selection import Claim, Selection, is_wrapped
from ..recursions import Recursion, make_passes, make_recursion
from ..recursions.passes import Passes
from ..theory import Rates
from ..topology import make_topology
from . import handshake, transfers
from .copying import copy_differing
from .handshake import Greeting, Settings
from .neighbours import Neighbours, check_graph, graph_among
from .progress import Progress
from .statistics import Totals
from .tunable import NODE_LAG, knobs

logger = logging.getLogger(__name__)


class Trainee(NamedTuple):
    """What an optimizer brings, beyond a list of tensors."""

    selection: Selection
    corrections: InnerCorrections
    model: nn.Module | None


class AgentState:
    layout: Layout
    frozen: Layout
    wiring: Neighbours

    def __init__(
        self,
        options: Options,
        placement: Placement,
        trainee: Trainee | None,
    ) -> None:
        #: As they were given, and with what the tuner has chosen.
        self.given = self.options = options
        self.agent = placement.agent
        self.agents = agents = placement.agent_count
        self._part = f"{placement.index + 1} of {placement.size}" if placement.size > 1 else None
        self.selection = trainee.selection if trainee else None
        self._corrections = trainee.corrections if trainee else None
        self._model = trainee.model if trainee else None
        self.riders = Riders()
        self.progress, self.totals = Progress(), Totals()
        self.compressors = per_agent(options.compressor, agents)
        self.topology = self.full = make_topology(options.topology, agents, options.seed)
        check_graph(options, self.full)
        self.is_part = placement.size > 1
        # A node's processes tune apart, and must still stop and restart after the same step.
        self._least_lag = NODE_LAG if self.is_part and options.overhead is not None else 0
        self.knobs = knobs(options, self.full, self.is_part)
        #: "started" or "resumed", until the tuner has taken note.
        self.has_just = ""
        self.passes: Passes | None = None
        self.channel: Channel | None = None
        self.split: GraphSplitError | None = None
        #: Names the last time-0 exchange. States with different names do not belong together.
        self.lineage = ""
        self._is_wired = False
        self._start_digests: list[int | None] = []

    def codec(self, agent: int, chunk: Chunk) -> Compressor:
        return self.compressors[agent].for_dtype(chunk.dtype)

    def track(self, tensors: Iterable[Tensor], frozen: Iterable[Tensor]) -> None:
        layout = Layout(tensors, all(c.splittable for c in self.compressors))
        if not layout.chunks:
            raise ValueError("There is nothing to exchange: no parameter requires a gradient.")
        check_apart(layout.tensors)
        self.layout, self.frozen = layout, Layout(frozen)

    def agree_on_tensors(self, mesh: ProcessGroup, what: str) -> None:
        if self.selection:
            claims = mesh.gather(self.selection.claim(), what)
            self.selection.agree({agent: Claim(*claim) for agent, claim in claims.items()})
            self.track(*self.selection.split())

    def adopt_choice(self) -> None:
        """Of a saved choice, only what is still left to the tuner and suits these agents."""
        given, progress = self.given, self.progress
        choice = {name: value for name, value in progress.choice.items() if name in self.knobs}
        if isinstance(specs := choice.get("compressor"), list) and len(specs) != self.agents:
            del choice["compressor"]
        if choice.get("delay", 0) > NODE_LAG and self.is_part:
            del choice["delay"]
        progress.choice, self.options = choice, replace(given, **choice)
        self.compressors = per_agent(self.options.compressor, self.agents)

    def _describe(self, options: Options) -> Settings:
        compressors = per_agent(options.compressor, self.agents)
        settings = handshake.describe(options, self.full, compressors, self.layout)
        if self._model is not None:
            names = naming.names_in(self._model)
            for k, tensor in enumerate(self.layout.tensors):
                name = names[id(tensor)][0] if id(tensor) in names else "(outside the model)"
                settings[f"parameter {k}"] = f"{name} {self.layout.description[k]}"
        if self._corrections:
            settings |= self._corrections.describe(self.layout.tensors)
        return settings | ({"part of the node": self._part} if self._part else {})

    def settings(self) -> Settings:
        own = {"frozen parameters": self.frozen.size, "byte order": sys.byteorder}
        return self._describe(self.given) | own | {handshake.DECODING: self._decoding}

    @functools.cached_property
    def _decoding(self) -> list[float]:
        by_spec = {each.spec: each for each in per_agent(self.given.compressor, self.agents)}
        return [number for each in by_spec.values() for number in decoding_check.decoding(each)]

    def fingerprint(self, mesh: ProcessGroup) -> str:
        """Equal exactly when saved buffers still mean what they meant."""
        settings = handshake.of_the_state(self._describe(self.options))
        return handshake.fingerprint([settings, mesh.members])

    def disconnect(self) -> None:
        self.channel = None

    def let_go(self) -> None:
        """Free the old buffers before new ones are made. All agents have shaken hands."""
        if self.channel is not None:
            self.channel.retire()
        self.disconnect()
        self.passes, self.riders = None, Riders()
        if self._corrections:
            self._corrections.release()

    def buffers(self) -> list[Tensor]:
        assert self.passes is not None
        return [*self.passes.recursion.buffers(), *self.riders.buffers()]

    def unwritten(self) -> Iterable[Tensor]:
        if self.passes and not self.progress.holding and self.passes.recursion.layout.follow():
            return self.passes.recursion.unwritten()
        return ()

    def copy_the_rest(
        self, mesh: ProcessGroup, root: int, adopters: list[int], what: str, is_first: bool = False
    ) -> None:
        """The parts of the model that are not in the optimizer."""
        if self._model is not None and self.selection:
            rest = naming.the_rest(self._model, filter(has_plain_values, self.selection.every))
            # What another optimizer trains is its own to look after, once that has begun.
            chosen = {
                name: part
                for tensor_name, tensor in rest
                if is_first or not (tensor.requires_grad or is_wrapped(tensor))
                for name, part in plain_parts(tensor_name, tensor).items()
            }
            copy_differing(mesh, chosen, root, adopters, what, strict=is_first)

    def drain(self) -> None:
        if self.channel is not None:
            self.channel.drain()

    def _digests(self) -> list[int | None]:
        return [self.layout.digest(), self.frozen.digest()]

    def shake_hands(
        self,
        mesh: ProcessGroup,
        what: str,
        *,
        position: int | str = "",
        obstacle: str | None = None,
        adopts: bool = True,
    ) -> dict[int, Greeting]:
        token, holding = secrets.token_hex(8), self.progress.holding
        told = self.settings(), self._digests(), token, position, obstacle, adopts, holding
        own = Greeting(*told, self.progress.choice)
        return handshake.greet(mesh, own, what)

    def start(self, mesh: ProcessGroup, broadcast: bool, what: str) -> None:
        """The time-0 exchange, from the first agent's parameters or from each one's own."""
        self.agree_on_tensors(mesh, what)
        greetings = self.shake_hands(mesh, what, position=self.progress.rounds)
        if handshake.differ(rounds := {k: each.position for k, each in greetings.items()}):
            raise MismatchError(
                f"{what} was called after different rounds: {handshake.by_value(rounds)}. Call it "
                "at the same step, or after optimizer.join()."
            )
        if broadcast:
            self.copy_the_rest(mesh, mesh.members[0], mesh.members, what, is_first=True)
        self.start_from(mesh, greetings, mesh.members[0] if broadcast else None, what)

    def restart(self, mesh: ProcessGroup, donor: int | None, adopt: bool) -> None:
        """Start again among new members. Those that `adopt` take the donor's parameters."""
        self.layout.follow()
        greetings = self.shake_hands(mesh, "regrouping", adopts=adopt)
        if donor is not None:
            self.copy_the_rest(mesh, donor, _adopters(greetings), "regrouping")
        self.start_from(mesh, greetings, donor, "regrouping")

    def renew(self, mesh: ProcessGroup) -> None:
        """End the round that is under way with the time-0 exchange that an agent asked for."""
        what, chunks = f"the resync after round {self.progress.rounds + 1}", self.layout.chunks
        self.drain()
        for chunk, owed in zip(chunks, self.unwritten(), strict=False):
            self.layout.write(chunk, self.layout.read(chunk).add_(owed))
        self.agree_on_tensors(mesh, what)
        greetings = self.shake_hands(mesh, what)
        jumped = [agent for agent, greeting in greetings.items() if greeting.holding == "replaced"]
        if self.agent == mesh.members[0]:
            logger.info("Step %d resyncs: weights were loaded or unfrozen.", self.progress.steps)
        if jumped and not all(greeting.holding for greeting in greetings.values()):
            warnings.warn(
                f"Other weights were loaded on agents {jumped} alone, and are now being averaged "
                "with those of the rest. Load them on every agent.",
                RuntimeWarning,
                stacklevel=2,
            )
        self.start_from(mesh, greetings, None, what)

    def keep_start(self) -> bool:
        """Go on from the last start, unless tensors were replaced or values loaded since."""
        if not (self.passes and self.channel and self.passes.recursion.layout.matches(self.layout)):
            return False
        if self._digests() != self._start_digests:
            return False
        self.layout = self.passes.recursion.layout
        return True

    def start_from(
        self,
        mesh: ProcessGroup,
        greetings: dict[int, Greeting],
        root: int | None,
        what: str,
    ) -> None:
        self.let_go()
        self.progress.cancel_restart()
        self.progress.choice = greetings[mesh.members[0]].choice
        digests = {agent: greeting.digests for agent, greeting in greetings.items()}
        if root is not None:
            adopters = _adopters(greetings)
            for part, layout in enumerate((self.layout, self.frozen)):
                if any(digests[k][part] != digests[root][part] for k in adopters):
                    numbered = {str(k): local(tensor) for k, tensor in enumerate(layout.tensors)}
                    unnamed = self.selection is not None and not self.selection.is_named
                    copy_differing(mesh, numbered, root, adopters, what, by_position=unnamed)
                    for k in adopters:
                        digests[k][part] = digests[root][part]
        trainable = {agent: digest[0] for agent, digest in digests.items()}
        if bad := [agent for agent, digest in trainable.items() if digest is None]:
            raise NonFiniteError(f"The parameters of agents {bad} hold NaN or infinity.", bad[0])
        self.lineage = greetings[mesh.members[0]].token
        recursion, identical = self.wire(mesh), not handshake.differ(trainable)
        mix = functools.partial(transfers.mix_exactly, mesh, self.wiring, what)
        recursion.start(None if identical else mix)
        self._start_digests = digests[self.agent] if identical else self._digests()
        self.open(mesh, recursion)
        self.has_just = "started"

    def switch(self, mesh: ProcessGroup, choice: dict[str, Any]) -> None:
        """Go on with other options. Every message that was sent must have been applied."""
        assert self.passes is not None and self.channel is not None
        old, old_riders = self.passes, self.riders.buffers()
        old.hand_over()  # while the layout still follows its parts
        self.progress.choice, self.progress.retunings = choice, self.progress.retunings + 1
        recursion = self.wire(mesh)  # it gathers, so nobody is still sending
        self.channel.retire()
        recursion.take_over(old.recursion)
        for buffer, values in zip(self.riders.buffers(), old_riders, strict=True):
            buffer.copy_(values)
        self.open(mesh, recursion)

    def wire(self, mesh: ProcessGroup, saved: Rates | None = None) -> Recursion:
        self.adopt_choice()
        try:
            self.topology = graph_among(mesh.members, self.full, self.options)
        except GraphSplitError as error:
            self.split = error
            raise
        entries = max(chunk.size for chunk in self.layout.chunks)
        first, self.split = not self._is_wired, None
        place = self.agent, mesh.members, self.topology
        wiring = Neighbours(*place, self.compressors, entries, self.options, self._least_lag)
        # Hosts may round differently, and the rates have to be the same to the last bit.
        wiring.rates = Rates(*mesh.gather(saved or wiring.rates, "choosing zeta")[mesh.members[0]])
        self.wiring, self._is_wired = wiring, True
        if first and self.agent == mesh.members[0]:
            wiring.report_objective()
        if first and (self.options.zeta, self.options.beta) != ("auto", "auto"):
            wiring.warn_if_unstable()
        if self._corrections:
            with torch.inference_mode(False):  # a regrouping may happen during an evaluation
                riders = self._corrections.build(self.layout.tensors, wiring, self.progress)
            self.riders = Riders(riders)
        return make_recursion(self.options, self.layout, wiring, self.progress)

    def open(self, mesh: ProcessGroup, recursion: Recursion) -> Channel:
        def sizes(agent: int) -> list[int]:
            *first, last = (
                max(map(self.codec(agent, chunk).nbytes, recursion.lengths(chunk)))
                for chunk in self.layout.chunks
            )
            return [*first, last + self.riders.nbytes]

        incoming = {sender: sizes(sender) for sender in self.wiring.senders}
        # That a receive is posted takes as long to reach the sender as a message does.
        depth = 2 * self.options.delay + 2 if self.options.is_staggered else self.options.lag + 1
        receivers = self.wiring.receivers
        self.channel = Channel(mesh, sizes(self.agent), incoming, receivers, depth)
        self.passes = make_passes(recursion, self.compressors)
        return self.channel


def _adopters(greetings: dict[int, Greeting]) -> list[int]:
    return [agent for agent, greeting in greetings.items() if greeting.adopts]
