"""Where an agent is in the run, and the news that travels with its messages."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

_HALF = 2**32  # two round numbers share a field of the header


@dataclass
class Progress:
    steps: int = 0
    rounds: int = 0
    #: Steps since the last round.
    local: int = 0
    #: After a regrouping, agents that were behind step alone until this round.
    resume_round: int = 0
    #: The last round in which any agent is known to have had data. It ends join().
    last_active: int = 0
    #: The round after which all agents pause for a stop request; past rounds mean none.
    stop_round: int = 0
    stop_requested: bool = False
    #: The round that ends with a time-0 exchange, because some agent asked for one.
    restart_round: int = 0
    restart_requested: bool = False
    #: Why this agent's parameters no longer follow from its last round, if they do not. Until the
    #: restart it sends zeros, and applies nothing.
    holding: str = ""
    #: `rounds` as the network has them, while a loaded state has yet to be taken up.
    rounds_before_load: int | None = None
    #: The options that the tuner has set, and how often it has changed them.
    choice: dict[str, Any] = field(default_factory=dict)
    retunings: int = 0
    #: The round that ends with a meeting of the tuner, because some agent asked for one.
    meeting_round: int = 0
    meeting_requested: bool = False

    def news(self, active: bool, horizon: Callable[[], int]) -> tuple[int, int]:
        """What the next round's messages carry."""
        if active:
            self.last_active = max(self.last_active, self.rounds + 1)
        if self.stop_requested and self.stop_round <= self.rounds:
            self.stop_round = self.rounds + 1 + horizon()
        if self.restart_requested and self.restart_round <= self.rounds:
            self.restart_round = self.rounds + horizon()  # the last to hear of it does so then
        if self.meeting_requested and self.meeting_round < self.rounds:
            self.meeting_round = self.rounds + 1 + horizon()
        meeting = self.meeting_round if self.meeting_round > self.rounds else 0
        return meeting * _HALF + self.last_active, self.restart_round * _HALF + self.stop_round

    def hear(self, first: int, second: int, horizon: Callable[[], int]) -> None:
        meeting_round, last_active = divmod(first, _HALF)
        restart_round, stop_round = divmod(second, _HALF)
        self.last_active = max(self.last_active, last_active)
        self.stop_round = self._earliest(self.stop_round, stop_round, horizon)
        self.meeting_round = self._earliest(self.meeting_round, meeting_round, horizon)
        self.restart_round = self._earliest(self.restart_round, restart_round, lambda: 0)

    def _earliest(self, known: int, heard: int, horizon: Callable[[], int]) -> int:
        if heard <= self.rounds:
            return known
        if known > self.rounds:
            return min(known, heard)
        # A request from before the last such round has been served, though its news may come late.
        return heard if not known or heard > known + horizon() else known

    @property
    def awaits_restart(self) -> bool:
        return self.restart_requested or self.restart_round > self.rounds

    def cancel_restart(self) -> None:
        self.restart_round, self.restart_requested, self.holding = 0, False, ""

    def finish_round(self) -> None:
        self.rounds, self.local = self.rounds + 1, 0
        if self.should_stop:
            self.stop_requested = False

    @property
    def should_stop(self) -> bool:
        return self.rounds == self.stop_round > 0 and self.local == 0
