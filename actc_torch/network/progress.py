"""Where an agent is in the run, and the news that travels with its messages."""

from collections.abc import Callable
from dataclasses import dataclass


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

    def news(self, active: bool, horizon: Callable[[], int]) -> tuple[int, int]:
        """What the next round's messages carry."""
        if active:
            self.last_active = max(self.last_active, self.rounds + 1)
        if self.stop_requested and self.stop_round <= self.rounds:
            self.stop_round = self.rounds + 1 + horizon()
        return self.last_active, self.stop_round

    def hear(self, last_active: int, stop_round: int) -> None:
        self.last_active = max(self.last_active, last_active)
        if coming := [r for r in (self.stop_round, stop_round) if r > self.rounds]:
            self.stop_round = min(coming)

    def finish_round(self) -> None:
        self.rounds, self.local = self.rounds + 1, 0
        if self.should_stop:
            self.stop_requested = False

    @property
    def should_stop(self) -> bool:
        return self.rounds == self.stop_round > 0 and self.local == 0
