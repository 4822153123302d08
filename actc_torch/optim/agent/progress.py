"""Where an agent is in the run, and the announcements that travel with its messages.

An announcement names a future round at which all agents stop, resync or review their tuning. It
spreads from neighbour to neighbour, and reaches all of them within `horizon` rounds.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ..._utils.ancestry import Ancestry
from ..._utils.hashing import fingerprint
from ...method import News, Round

_HALF = 2**32  # two round numbers share a field of the header


@dataclass
class Progress:
    """An agent's counters, and the rounds at which something is due."""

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
    #: The round that ends with a resync, because some agent asked for one.
    resync_round: int = 0
    resync_requested: bool = False
    #: Why this agent's parameters no longer follow from its last round, if they do not. Until the
    #: resync it sends zeros, and applies nothing.
    suspended: str = ""
    #: The size of the buffers that the first agent sends, for which a bit budget leaves room.
    buffer_bytes: int = 0
    #: `rounds` as the network has them, while a loaded state has yet to be taken up.
    rounds_before_load: int | None = None
    #: The options that the tuner has set, and how often it has changed them.
    choice: dict[str, Any] = field(default_factory=dict)
    retunings: int = 0
    #: The round that ends with a review of the tuning and the side channel, if an agent asked.
    review_round: int = 0
    review_requested: bool = False
    #: The longest horizon among the processes of this agent's node, which must act as one.
    node_horizon: int = 0
    #: The training that the job's model holds. Its `step` is not kept up.
    ancestry: Ancestry = field(default_factory=Ancestry.begin)
    #: JSON values of the job's, by name, which a newcomer inherits.
    records: dict[str, Any] = field(default_factory=dict)
    #: Likewise for values of which each agent has its own: by name, and then by rank as a string.
    shared: dict[str, dict[str, Any]] = field(default_factory=dict)

    def announce(self, active: bool, horizon: int) -> None:
        """Settle the rounds that this agent asks for."""
        if active:
            self.last_active = max(self.last_active, self.rounds + 1)
        if self.stop_requested and self.stop_round <= self.rounds:
            self.stop_round = self.rounds + 1 + horizon
        if self.resync_requested and self.resync_round <= self.rounds:
            self.resync_round = self.rounds + horizon  # the last to hear of it does so then
        if self.review_requested and self.review_round < self.rounds:
            self.review_round = self.rounds + 1 + horizon

    @property
    def round(self) -> Round:
        """The one that is under way, with the announcements that this agent knows of."""
        review = self.review_round if self.review_round > self.rounds else 0
        news = review * _HALF + self.last_active, self.resync_round * _HALF + self.stop_round
        return Round(self.rounds + 1, self.local, news, bool(self.suspended))

    def hear(self, news: Iterable[News], horizon: int) -> None:
        """Take in other agents' announcements."""
        for first, second in news:
            review_round, last_active = divmod(first, _HALF)
            resync_round, stop_round = divmod(second, _HALF)
            self.last_active = max(self.last_active, last_active)
            self.stop_round = self._earliest(self.stop_round, stop_round, horizon)
            self.review_round = self._earliest(self.review_round, review_round, horizon)
            self.resync_round = self._earliest(self.resync_round, resync_round, 0)

    def _earliest(self, known: int, heard: int, horizon: int) -> int:
        if heard <= self.rounds:
            return known
        if known > self.rounds:
            return min(known, heard)
        # A request from before the last such round has been served, though it may be heard late.
        return heard if not known or heard > known + horizon else known

    @property
    def awaits_resync(self) -> bool:
        return self.resync_requested or self.resync_round > self.rounds

    def request_resync(self, suspended: str = "") -> None:
        self.resync_requested, self.suspended = True, suspended or self.suspended

    def cancel_resync(self) -> None:
        self.resync_round, self.resync_requested, self.suspended = 0, False, ""

    def ask_for_a_review(self) -> None:
        self.review_requested = True

    def end_review(self, round_: int = 0) -> None:
        """The agents have had one after that round, or start without one."""
        self.review_round, self.review_requested = round_, False

    def move_to(self, steps: int, rounds: int, local: int, saved: Any, agents: int) -> None:
        """A state with these counters, and this ancestry as JSON, has been loaded."""
        # All agents give the new branch one name, however many states each loads before it steps.
        before, name = self.ancestry.at(self.steps), self.ancestry.name
        if self.rounds_before_load is None:
            self.rounds_before_load, name = self.rounds, fingerprint(name)
        self.ancestry = Ancestry.from_json(saved, steps).dropping([before]).fork(name, agents)
        self.steps, self.rounds, self.local = steps, rounds, local
        self.last_active, self.resume_round, self.stop_round = rounds, 0, 0
        self.cancel_resync()

    def count_step(self) -> None:
        self.steps, self.local = self.steps + 1, self.local + 1

    def finish_round(self) -> None:
        self.rounds, self.local = self.rounds + 1, 0
        if self.should_stop:
            self.stop_requested = False

    @property
    def should_stop(self) -> bool:
        return self.rounds == self.stop_round > 0 and self.local == 0
