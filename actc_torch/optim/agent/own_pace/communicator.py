"""The agent as an optimizer sees it at the own pace."""

import contextlib
import json
import math
import time
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from ...._utils.first_step import note_step
from ....cluster.process_group import ProcessGroup
from ....errors import ACTCError
from ....method import Round
from ....shared_model.own_pace.clock import LEVELLING
from ....shared_model.own_pace.driver import OwnPaceModel
from ....transport.base import Waiting
from ...tuning.balance import Balance
from .. import snapshot, starts
from ..communicator import ACTCCommunicator
from ..dealer import CLAIM
from . import resuming
from .steward import SAVED, SHARED, Steward

_SILENCE = 4.0  # seconds after which a member is left behind, and its fragments move on
_POLL, _DELIVERING = 0.005, 10.0  # seconds


class OwnPaceCommunicator(ACTCCommunicator):
    """Its `steps` are the job's clock, and a step waits for nobody."""

    _coordinator_kind = Steward
    _coordinator: Steward
    #: The clock stops here, so that all agents see a run end at the same reading.
    last_step: float = math.inf
    _should_stop = False
    _has_steps = False  # since the last join()

    @property
    def _model(self) -> OwnPaceModel:
        model = self._state.own_paced
        assert model is not None
        return model

    def _make_tuner(self) -> None:
        return None

    def _limit_silence(self) -> None:
        self._coordinator.membership.limit_silence(_SILENCE)

    # ---- steps

    @property
    def since(self) -> int:
        return self._coordinator.since

    def furthest_in_call(self, steps: int) -> int:
        return self._coordinator.furthest_in_call(steps)

    @property
    def should_stop(self) -> bool:
        return self._should_stop

    @property
    def undelivered_steps(self) -> int:
        """Never 0, since other agents may have some."""
        return self.options.cycle + self.options.delay

    def step(self) -> None:
        state, progress, steward = self._state, self._state.progress, self._coordinator
        self.check_not_averaging("step()")
        self.check_tensors()
        self.reporter.is_in_a_step = True
        with steward.leaving_on_error():
            steward.before_round()
            model = self._model
            model.run_round(self._round, state.totals)
            if steward.asides:
                is_first = self.rank == steward.group.members[0]
                steward.asides.after_step(model, state.clock.position(), is_first)
        state.totals.uncompressed += state.tensors.layout.nbytes * len(model.receivers)
        steward.since = max(progress.steps, min(steward.entered_at, self._last_step))
        reading = steward.next_reading(state.clock.steps())
        progress.steps = max(steward.since, min(reading, self._last_step))
        progress.rounds += 1
        state.standing.is_late, self._has_steps = False, True
        self._should_stop, steward.is_stop_due = steward.is_stop_due, False
        self._should_stop |= progress.stop_requested and not state.standing.is_current
        note_step()
        self.reporter.note_step(state, self._should_stop)

    @property
    def _last_step(self) -> Any:
        return max(self.last_step, self._state.progress.steps)

    @property
    def _round(self) -> Round:
        progress = self._state.progress
        return Round(progress.rounds + 1, 1, (0, 0), bool(progress.suspended))

    def join(self) -> None:
        """Collective: wait until all agents have joined, and the shared model has their steps."""
        self.check_not_averaging("join()")
        if self._loaded is not None:
            self.prepare()
        self.check_tensors()
        state, steward = self._state, self._coordinator
        steward.has_stopped = self._should_stop
        steward.join(self._deliver, self._take_last_moves)
        steward.has_stopped = steward.is_stop_due = self._has_steps = False
        self._model.flush(self._round, state.totals)

    def deliver(self) -> None:
        """Before leaving alone: give this agent's last steps a few seconds to reach the owners."""
        is_free = not (self.has_left or self.is_averaging or self.shows_shared_model)
        if self._has_steps and is_free and self._state.tensors.layout.follow():
            deadline, self._has_steps = time.monotonic() + _DELIVERING, False
            self._coordinator.wait_until(lambda: self._deliver() or time.monotonic() > deadline)

    def _deliver(self) -> bool:
        if not ((model := self._state.own_paced) and model.is_open):
            return False
        model.flush(self._round, self._state.totals)
        return model.is_delivered or bool(self._state.progress.suspended)

    def _take_last_moves(self, group: ProcessGroup) -> None:
        state, model, what = self._state, self._model, "join()"
        own = model.versions(), state.progress.steps, state.clock.counts[self.rank]
        versions, steps, counts = zip(*group.gather(own, what).values(), strict=True)
        last = [max(each) for each in zip(*versions, strict=True)]

        def waiting() -> Waiting:
            while any(have < wanted for have, wanted in zip(model.versions(), last, strict=True)):
                yield group.peers[0]
                time.sleep(_POLL)

        group.wait_for(waiting(), what)
        state.clock.merge(dict(zip(group.members, counts, strict=True)))
        state.clock.keep_only(())
        exact = min(state.clock.steps(), self._last_step)
        state.progress.steps = max(group.gather(max(*steps, exact), what).values())

    def balance(self, batch_size: int) -> Balance:
        """Every agent keeps its batch, and a fast one takes more steps."""
        return Balance(self.rank, self.world_size, batch_size)

    def note_own_data(self) -> None:
        """The agents' data differs, so a slow one's steps should count for more."""
        self._state.clock.levelling = LEVELLING

    def draw(self, count: int, batch_size: int) -> int:
        """The next place in the stream of a shared data set's epochs that is this agent's."""
        clock, model = self._state.clock, self._model
        sizes = range(
            batch_size, batch_size * math.ceil(max(self.options.cycle, clock.usual_speed))
        )
        founders = None if self.rejoined else self.world_size
        return self._state.dealer.draw(count, sizes, founders, lambda v: model.say(CLAIM, v))

    # ---- collective calls

    def _start(self, broadcast: bool, what: str, *tracked: list[Tensor]) -> None:
        state = self._state

        def start(group: ProcessGroup) -> None:
            if tracked:
                state.tensors.track(*tracked)
            greetings = starts.meet(state, group, what)
            if not state.last_start.count:
                greetings[group.members[0]].choice = self._coordinator.leasing.first_choice(group)
            starts.start(state, group, greetings, broadcast, what)

        self._coordinator.collective(what, start, starts=True)
        self._limit_silence()

    def prepare(
        self, tensors: Iterable[Tensor] | None = None, frozen: Iterable[Tensor] | None = None
    ) -> None:
        state, loaded = self._state, self._loaded
        if self.is_late:
            return super().prepare(tensors, frozen)
        self.check_not_averaging("step()")
        tracked = state.tensors.to_track(tensors, frozen)

        def begin(group: ProcessGroup) -> bool:
            state.tensors.track(*tracked)
            return resuming.begin(state, group, loaded)

        is_behind = self._coordinator.collective(snapshot.WHAT, begin, starts=True)
        self._loaded = state.progress.rounds_before_load = None
        self._coordinator.since, self._coordinator.entered_at = state.progress.steps, 0
        self._coordinator.ask_for_a_review()
        self.resumed_from = state.progress.steps if loaded else self.resumed_from
        self.rejoined |= state.standing.is_fetching
        if is_behind:
            self._coordinator.wait_for_the_model()
            self._model.restore_start()
        return None

    def keep_shared_model(self) -> None:
        self.join()
        super().keep_shared_model()

    def take_common_weights(self) -> None:
        self.join()
        super().take_common_weights()

    def gather(self, value: Any = None, what: str = "gather()") -> dict[int, Any]:
        return self._coordinator.gather(json.loads(json.dumps(value)), what)

    def share(self, name: str, value: Any) -> dict[int, Any]:
        told = super().share(name, value)
        if self.is_late:
            self._model.say(SHARED, [name, json.dumps(value)])
        return told

    def note_checkpoints(self, paths: Mapping[int, str]) -> None:
        super().note_checkpoints(paths)
        if self.rank in paths:
            self._model.say(SAVED, paths[self.rank])

    def close(self) -> None:
        with contextlib.suppress(ACTCError):
            self.deliver()
        self._coordinator.end_thread()
        super().close()
