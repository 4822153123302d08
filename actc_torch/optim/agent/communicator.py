"""`ACTCCommunicator`, the agent as its callers see it: steps, collective calls and saving."""

import contextlib
import json
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..._utils import buffer_pool
from ..._utils.ancestry import Ancestry
from ..._utils.first_step import note_step
from ..._utils.hashing import fingerprint
from ...cluster import transfers
from ...cluster.membership.elastic import ElasticMembership
from ...cluster.node.placement import Placement
from ...cluster.process_group import ProcessGroup
from ...cluster.quantized_mean import check_precision
from ...compression import CompressorSpec
from ...errors import ACTCError, PeerError
from ...gossip.screening import check_rates
from ...method import Totals
from ...options import Options, check_names, takes_options
from ...parameters.kinds import distinct
from ...parameters.layout import Layout
from ...topology import TopologySpec
from ..tuning.balance import Balance
from ..tuning.lookout import QUESTION, Lookout
from ..tuning.tuner import Tuner
from . import methods, snapshot, starts
from .regrouping import JOIN, STEP, hear_newcomers
from .side_channel import Pace, SideChannel
from .snapshot import NOBODY, Snapshot
from .status import AgentStatus
from .tracked import Workload

_SILENCE = 10.0  # seconds after which the shared model leaves a member behind


class ACTCCommunicator(AgentStatus):
    """ACTC for a list of tensors: change them in place, then call `step()`.

    `frozen` tensors are never exchanged in a round; they are only copied from rank 0 at the start.
    `ACTCOptimizer` passes a whole `Workload` for the tensors.

    >>> import torch
    >>> w = torch.zeros(3)
    >>> communicator = ACTCCommunicator([w])
    >>> w += 1
    >>> communicator.step()
    >>> communicator.steps
    1
    """

    @takes_options(has_optimizer=False)
    def __init__(
        self,
        tensors: Iterable[Tensor] | Workload,
        topology: TopologySpec = Options.topology,
        compressor: CompressorSpec = Options.compressor,
        *,
        frozen: Iterable[Tensor] = (),
        **options: Any,
    ) -> None:
        if isinstance(tensors, Tensor):
            raise TypeError("Expected a list of tensors. Wrap a single one: [tensor].")
        if not isinstance(tensors, Workload):
            check_names(options, "ACTCCommunicator", has_optimizer=False)
            chosen, listed = Options(topology, compressor, **options), list(tensors)
            tensors = Workload(chosen, Placement(chosen, listed), listed, frozen)
        super().__init__(tensors)
        self._tuner, membership = self._make_tuner(), self._coordinator.membership
        self._lookout: Lookout | None = None
        if self._tuner is None and (self.options.bit_budget or self.options.cycle):
            self._lookout = Lookout(self.rank, membership.request)
            membership.services[QUESTION] = self._lookout.answer
        if self.world_size > 1:
            methods.warm_up(self._state)
        self._coordinator.connect()
        #: Whether this process joined a job that was already training.
        self.rejoined = self.is_late
        if self.world_size > 1:
            self._start(self.options.init == "broadcast", "the start")
            if not self.is_late:
                self._state.progress.ancestry = Ancestry.begin(self.lineage, len(self.members))
            self._coordinator.membership.note_start()

    def _make_tuner(self) -> Tuner | None:
        is_tuned = self.world_size > 1 and self.options.overhead is not None
        return Tuner(self._state) if is_tuned else None

    def _limit_silence(self) -> None:
        """A return to the shared model is cheap. One to rounds stops the job for a whole copy."""
        if isinstance(membership := self._coordinator.membership, ElasticMembership):
            membership.limit_silence(_SILENCE if self.options.cycle else None)

    # ---- steps

    def step(self) -> None:
        """Count a local step, and run a round after every `local_steps` of them."""
        state, progress = self._state, self._state.progress
        self.check_not_averaging("step()")
        if self._loaded is not None:  # the tensors already hold a step on top of what was loaded
            if self._loaded.exact:
                self._loaded.exact.digest = snapshot.UNCHECKED
            self.prepare()
        self.check_tensors()
        self.reporter.is_in_a_step = True
        progress.count_step()
        if state.method:
            state.totals.uncompressed += state.tensors.layout.nbytes * len(state.method.receivers)
        if progress.local < self.options.local_steps:
            if state.method and not progress.suspended:
                state.method.between_rounds()
        elif self.world_size == 1:
            progress.announce(active=True, horizon=0)
            progress.finish_round()
        else:
            with self._coordinator.leaving_on_error():
                self._coordinator.membership.set_stepping(True)
                while True:
                    try:
                        self._attempt_round(active=True)
                        break
                    except PeerError as error:
                        self._coordinator.recover(error, STEP)
        note_step()
        self.reporter.note_step(state, self.should_stop)

    def _attempt_round(self, active: bool) -> None:
        """One round, and what may follow it. Raises PeerError if the agents have to regroup."""
        totals, waits = self._state.totals, self._coordinator.group.meter.waits
        before = totals.wait = totals.wait + waits.take()
        try:
            self._run_round(active)
        finally:  # the method has added its own part, which is all that the tuner sees
            totals.wait = max(totals.wait, before + waits.take())

    def _run_round(self, active: bool) -> None:
        state, progress, group = self._state, self._state.progress, self._coordinator.group
        self._coordinator.before_round()
        tuner = self._tuner if group.peers else None
        if state.side and not group.peers:
            state.side.go_on_alone()
        # Alone, an agent keeps up the shared model, from which others can catch up.
        if not (group.peers or (state.method and state.method.runs_alone)):
            progress.announce(active, horizon=0)
        elif progress.rounds + 1 >= progress.resume_round:
            if not (state.method and state.method.is_open):
                advice = "An earlier start failed. Call resync() on every agent."
                raise state.last_start.split or ACTCError(advice)
            if progress.rounds + 1 == progress.resume_round:
                hear_newcomers(state, group)
            if tuner:
                tuner.before_round(group, active)
            if side := state.side if group.peers else None:
                side.before_round(group, progress)
            progress.announce(active, state.horizon)
            progress.hear(state.method.run_round(progress.round, state.totals), state.horizon)
            if progress.rounds + 1 == progress.resync_round:
                starts.resync_after_round(state, group)
            is_review = progress.rounds + 1 == progress.review_round
            if tuner:
                tuner.after_round(group, active)
            if side:
                self._run_side_channel(side, group, is_review)
            if self._lookout and state.method and group.peers:
                steps = progress.local * active
                self._lookout.after_round(group.peers, steps, state.method.gap, state.totals.sent)
        self._limit_silence()  # the method may have changed
        progress.finish_round()
        state.standing.is_late, state.standing.regroupings_since_a_round = False, 0

    def _run_side_channel(self, side: SideChannel, group: ProcessGroup, is_review: bool) -> None:
        state, progress = self._state, self._state.progress
        before, pace = progress.buffer_bytes, Pace.of(self.options, state.tensors.layout.size)
        side.after_round(group, progress, pace, is_review)
        if progress.buffer_bytes != before and self.options.bit_budget is not None:
            keeps_cycle = self.options.cycle > 0
            if (
                choice := methods.choice_within_budget(state, group, keeps_cycle)
            ) != progress.choice:
                methods.switch(state, group, choice)

    def join(self) -> None:
        """Collective: relay for the agents that still have data, until all have joined."""
        self.check_not_averaging("join()")
        if self.world_size == 1:
            return
        if self._loaded is not None:
            self.prepare()
        self._coordinator.collective(JOIN, lambda group: None, before=self._relay)

    def _relay(self) -> None:
        state, progress = self._state, self._state.progress
        self.check_tensors()
        progress.last_active = max(progress.last_active, progress.rounds)
        # All agents learn the last active round within the horizon, so all stop together.
        while True:
            self._attempt_round(active=False)
            # The shared model has every step once each fragment has had one more turn.
            delivery = self.options.cycle and self.options.cycle + self.options.delay
            if progress.rounds >= progress.last_active + max(state.horizon, delivery):
                return

    def check_tensors(self) -> None:
        """Raise if a tensor has changed its shape or type. The agent can then still resync."""
        if self.world_size > 1 and not self._state.tensors.layout.follow():
            raise ACTCError("A parameter changed its shape or type. Call resync() on every agent.")

    def check_not_averaging(self, call: str) -> None:
        if self.is_averaging or self.shows_shared_model:
            block = "averaged()" if self.is_averaging else "shared_model()"
            raise ACTCError(f"{call} cannot run inside {block}. Leave the with block first.")

    def balance(self, batch_size: int) -> Balance:
        """The object that sizes the agents' batches to their speeds, for a batch sampler."""
        if self.world_size == 1:
            return Balance(0, 1, batch_size)
        if (tuner := self._tuner) is None:
            raise ValueError(
                "Batches follow the tuner's timings, and it is off. Use actc.wrap without a "
                "bit_budget, or give overhead=0.25. With tuned=() it changes no option."
            )
        if tuner.balance is None or tuner.balance.batch_size != batch_size:
            tuner.balance = Balance(self.rank, self.world_size, batch_size)
        return tuner.balance

    def request_stop(self) -> None:
        """Ask all agents to pause after one and the same round. Safe in a signal handler."""
        self._state.progress.stop_requested = True

    def close(self) -> None:
        """Leave in good order. It happens by itself when the process ends."""
        self.reporter.is_closed = True
        if self._state.method:
            self._state.method.close()
        if self._state.side:
            self._state.side.close()
        self._coordinator.close()
        buffer_pool.release_idle()

    # ---- starts and resyncs

    def _start(self, broadcast: bool, what: str, *tracked: list[Tensor]) -> None:
        state = self._state

        def start(group: ProcessGroup) -> None:
            if tracked:
                state.tensors.track(*tracked)
            greetings = starts.meet(state, group, what)
            if self._tuner and not state.last_start.count:
                greetings[group.members[0]].choice = self._tuner.first_choice(group)
            starts.start(state, group, greetings, broadcast, what)

        self._coordinator.collective(what, start, before=state.drain, starts=True)
        self._limit_silence()

    def keep_shared_model(self) -> None:
        """Collective: set the tensors to the shared model, and start again from there."""
        self.check_not_averaging("Ending the training")
        if (values := snapshot.find_shared_model(self._state, self._loaded)) is not None:
            transfers.swap(self._state.tensors.layout, values)
        del values  # before the new start takes its memory
        self.resync()

    def take_common_weights(self) -> None:
        """Collective: set the tensors to the shared model, or to the mean if there is none."""
        call, layout = "shared_model(keep=True)", self._state.tensors.layout
        self.check_not_averaging(call)
        values = snapshot.find_shared_model(self._state, self._loaded)
        if not all(self.gather(values is not None, call).values()) or values is None:
            values = self._mean(layout, call, self._state.unwritten)
        transfers.swap(layout, values)

    def resync(
        self, tensors: Iterable[Tensor] | None = None, frozen: Iterable[Tensor] | None = None
    ) -> None:
        """Collective: start again, from the current values or from new `tensors`."""
        self.check_not_averaging("resync()")
        if self.world_size > 1:
            self._start(False, "resync()", *self._state.tensors.to_track(tensors, frozen))
            self._loaded = self._state.progress.rounds_before_load = None

    def prepare(
        self, tensors: Iterable[Tensor] | None = None, frozen: Iterable[Tensor] | None = None
    ) -> None:
        """Collective: take up the values, or the state dict, that were loaded since the start.

        Call it after loading and before changing the tensors. It resyncs only if it has to.
        """
        self.check_not_averaging("step()")
        state, loaded = self._state, self._loaded
        if self.is_late and state.method:
            state.method.restore_start()  # the job's parameters win over loaded ones
        elif self.world_size > 1:
            tracked = state.tensors.to_track(tensors, frozen)

            def begin(group: ProcessGroup) -> None:
                state.tensors.track(*tracked)
                snapshot.begin(state, group, loaded)

            self._coordinator.collective(snapshot.WHAT, begin, before=state.drain, starts=True)
            self._limit_silence()
        self._loaded = state.progress.rounds_before_load = None

    def restart_soon(self, holding: str = "") -> None:
        """Have all agents resync, at a round that the messages announce. Any one may ask.

        `holding` says why this agent's tensors must not pass through the compressor until then.
        """
        if self.world_size > 1 and not self.is_late:
            self._state.progress.request_resync(holding)

    def withdraw_restart(self) -> None:
        """Take back `restart_soon`, if no message has announced it yet."""
        if self._state.progress.resync_round <= self._state.progress.rounds:
            self._state.progress.cancel_resync()

    def note_writes(self, positions: Collection[int], is_habit: bool = False) -> None:
        """The loop has written to these tensors. The outer step would distort a large edit."""
        if positions and (model := self._state.shared):
            model.weights.note_writes(positions, is_habit)

    def note_load(self, kind: str, positions: Collection[int]) -> None:
        """Other weights are in these tensors. The shared model takes a minority as an edit."""
        layout = self._state.tensors.layout
        if self._state.shared and 2 * sum(layout.views[k].numel() for k in positions) < layout.size:
            self.note_writes(positions)
        else:
            self.restart_soon(kind)

    # ---- averages and other collective calls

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
        self.check_not_averaging("averaged()")
        layout = Layout([*self.tensors, *distinct(extra)])
        values = self._mean(layout, "averaged()", self._state.unwritten, precision)
        try:
            with self._showing(layout, values, keep):
                self._is_averaging = True
                yield
        finally:
            self._is_averaging = False
            if keep:
                self.restart_soon("averaged")

    @contextlib.contextmanager
    def _showing(self, layout: Layout, values: list[Tensor], keep: bool = False) -> Iterator[None]:
        state, count = self._state, self._state.last_start.count

        def swap() -> None:
            # After a resync inside the block, the job goes on from the values that were shown.
            if count == state.last_start.count and layout.follow():
                transfers.swap(layout, values)

        swap()
        state.swaps.append(swap)
        try:
            yield
        finally:
            state.swaps.remove(swap)
            if not keep:
                swap()

    @contextlib.contextmanager
    def own_values(self) -> Iterator[None]:
        """Inside `averaged()` or `shared_model()`, step out for a while. It sends nothing."""
        blocks = self.is_averaging, self.shows_shared_model
        self._is_averaging = self.shows_shared_model = False
        try:
            with self._state.own_weights():
                yield
        finally:
            self._is_averaging, self.shows_shared_model = blocks

    @contextlib.contextmanager
    def shared_model(self) -> Iterator[None]:
        """Inside, the tensors hold the shared model, if there is one. It does not communicate."""
        if self.world_size == 1 or self.shows_shared_model:
            yield
            return
        self.check_tensors()
        if self._loaded and self._loaded.is_lent:
            warnings.warn(
                "This host had no checkpoint, so it shows untrained weights until its first step "
                "has fetched the job's. To fetch them now, call optimizer.join() on every agent.",
                RuntimeWarning,
                stacklevel=2,
            )
        with contextlib.ExitStack() as stack:
            if (values := snapshot.find_shared_model(self._state, self._loaded)) is not None:
                stack.enter_context(self._showing(self._state.tensors.layout, values))
            self.shows_shared_model = True
            stack.callback(setattr, self, "shows_shared_model", False)
            yield

    def mend(self) -> None:
        """Before the shared model is shown: fetch again what has a wrong checksum."""
        if (model := self._state.shared) and model.is_open and self._loaded is None:
            model.mend()

    def average(self, tensors: Iterable[Tensor], precision: float | None = None) -> None:
        """Collective: replace tensors that rounds do not exchange by their mean over the agents."""
        if self.world_size > 1:
            layout = Layout(tensors)
            transfers.swap(layout, self._mean(layout, "average()", precision=precision))

    def _mean(
        self,
        layout: Layout,
        what: str,
        extra: Callable[[], Iterable[Tensor]] = tuple,
        precision: float | None = None,
    ) -> list[Tensor]:
        shapes = f"{layout.size} values (shapes {fingerprint(layout.description)})"
        advice = "shared_model() sends nothing." * (self.options.cycle > 0 and what == "averaged()")
        return self._coordinator.collective(
            what,
            lambda group: transfers.average(group, layout, what, extra(), precision, advice),
            detail=f"{shapes} at precision {precision:g}" if precision else shapes,
        )

    def gather(self, value: Any = None, what: str = "gather()") -> dict[int, Any]:
        """Collective: a JSON value from each agent that is present, by rank."""
        json.dumps(value)  # a value that cannot be sent is the caller's error, not the network's
        return self._coordinator.collective(what, lambda group: self._gather(group, value, what))

    def _gather(self, group: ProcessGroup, value: Any, what: str) -> dict[int, Any]:
        """A checkpoint begins with one. It must not hold messages whose rates are yet unchecked."""
        method, goes_on = self._state.method, self.options.on_failure == "continue"
        told = group.gather([value, method.rate if method else 0.0], what)
        rates = {agent: rate for agent, (_, rate) in told.items()}
        check_rates(rates, self.rank, self._state.progress.rounds, goes_on)
        return {agent: each for agent, (each, _) in told.items()}

    def broadcast(self, data: bytes | None, root: int) -> bytes | None:
        """Collective: the bytes of `root`, or None if it has been lost."""
        return self._coordinator.collective(
            "broadcast()", lambda group: transfers.broadcast_bytes(group, data, root)
        )

    def write_record(self, name: str, value: Any) -> None:
        """Leave a JSON value for agents that join later, whose `gather` reaches nobody at first.

        It does not communicate. At a regrouping, all agents take one member's records.
        """
        self._state.progress.records[name] = json.loads(json.dumps(value))

    def read_record(self, name: str) -> Any:
        """What `write_record` left under that name, or None."""
        return self._state.progress.records.get(name)

    def share(self, name: str, value: Any) -> dict[int, Any]:
        """Collective: a `gather` of a small value that lasts, and that a newcomer takes part in.

        A newcomer gets the members' values at once. They get its value in its first step.
        """
        told = {str(agent): each for agent, each in self.gather(value, f"sharing {name}").items()}
        shared = self._state.progress.shared
        shared[name] = shared.get(name, {}) | told if self.is_late else told
        return self.shared_values(name)

    def shared_values(self, name: str) -> dict[int, Any]:
        """What the agents have passed to `share`, by rank, with those that were lost since."""
        values = self._state.progress.shared.get(name, {})
        return {int(agent): values[agent] for agent in sorted(values, key=int)}

    # ---- saving and loading

    def state_dict(self) -> dict[str, Any]:
        """This agent's state, as tensors and primitives. It does not communicate."""
        progress, group = self._state.progress, self._coordinator.group
        self._state.totals.wait += group.meter.waits.take()
        is_swapped = self.is_averaging or (self.shows_shared_model and self.options.cycle > 0)
        is_exact = progress.steps + progress.rounds > 0 and not is_swapped
        return (self._loaded or snapshot.take_snapshot(self._state, group, is_exact)).to_dict()

    def drop_branches(self, others: Iterable[Ancestry]) -> None:
        """The job goes on without these states, and what it saves from now on says so."""
        progress = self._state.progress
        dropped = self.ancestry.dropping(others).dropped
        progress.ancestry = replace(progress.ancestry, dropped=dropped)

    def note_checkpoints(self, paths: Mapping[int, str]) -> None:
        """Remember the agents' files. One that returns then fetches only what its file lacks."""
        self._state.note_checkpoints(paths)
        self.reporter.note_save()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """It does not communicate: the agents compare what they loaded at the next step."""
        self._load(Snapshot.from_dict(state, self.rank, self.world_size))

    def load_position(self, position: tuple[int, int, int, str]) -> None:
        """`load_state_dict`, for a state of which no more than the `position` was kept."""
        self._load(Snapshot(NOBODY, self.world_size, *position, Totals()))

    def _load(self, saved: Snapshot) -> None:
        if self.is_late:
            return
        if self._loaded is None and snapshot.is_current(saved, self._state):
            snapshot.reload_current(saved, self._state)
        else:
            self._loaded = snapshot.move_to(saved, self._state, self._coordinator.group)
