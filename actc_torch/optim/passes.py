"""Where a job is in a pass over data that its agents share, while agents join it."""

from typing import NamedTuple

from .agent.communicator import ACTCCommunicator


class Place(NamedTuple):
    """One step's batches: they begin at `start` in the order of that epoch."""

    passes: int  # that came before
    epoch: int
    batch: int
    start: int
    agents: int


class Passes:
    """Each agent records the place that it has drawn last. At a regrouping, all get one agent's.

    So a newcomer goes on from there, and all divide the rest of the pass by the new count.
    """

    def __init__(self, communicator: ACTCCommunicator, count: int, batch_size: int) -> None:
        self._agent, self._batch_size = communicator, batch_size
        self._record = f"the place in {count} examples"
        self._passes, self._epochs_behind = 0, 0
        self._agents = communicator.world_size
        #: The last place with an earlier count of agents, until the places after it are reached.
        self._before_growth: Place | None = None

    def first(self, epoch: int) -> Place:
        """Of the next pass."""
        self._notice_growth()
        is_new = self._agent.is_late and not self._passes
        if is_new and (record := self._agent.read_record(self._record)):
            self._before_growth = job = Place(*record)
            self._passes, self._epochs_behind = job.passes + 1, job.epoch - epoch
            return job._replace(agents=self._agents)
        passes, self._passes, before = self._passes, self._passes + 1, self._before_growth
        agents = before.agents if before and before.passes == passes else self._agents
        return Place(passes, max(epoch + self._epochs_behind, 0), 0, 0, agents)

    def note_drawn(self, place: Place) -> None:
        self._notice_growth()
        self._agent.write_record(self._record, place)

    def after(self, place: Place, sharing: int) -> Place:
        """The next place. So many agents are known to hold this data."""
        self._notice_growth()
        start, agents, before = self._end_of(place), place.agents, self._before_growth
        is_reached = before and before.passes == place.passes and before.batch <= place.batch
        if before and is_reached and sharing >= self._agents:
            agents, self._before_growth = self._agents, None
            start = self._end_of(before) + (place.batch - before.batch) * agents * self._batch_size
        return place._replace(batch=place.batch + 1, start=start, agents=agents)

    def _end_of(self, place: Place) -> int:
        return place.start + place.agents * self._batch_size

    def _notice_growth(self) -> None:
        if self._agents != self._agent.world_size:
            self._agents, record = self._agent.world_size, self._agent.read_record(self._record)
            self._before_growth = Place(*record) if record else None
