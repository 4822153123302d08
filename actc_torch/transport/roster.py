"""Who belongs to the network next, decided from heartbeats. There is no I/O here."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field


@dataclass
class Beat:
    """What an agent keeps publishing about itself."""

    process: str = ""  # new at each start of the agent
    count: int = 0
    left: bool = False
    waited: float = 0.0  # seconds in its current wait for a peer
    stepping: bool = False  # its latest call was a step, not a collective one
    closed: int = -1  # the last epoch that it gave up on
    ready: int | None = None  # it waits for the epoch after this one
    suspects_links: bool = False
    unreachable: list[int] = field(default_factory=list)


@dataclass
class Roster:
    """The members of one epoch. The store holds one roster, replaced by compare-and-set."""

    epoch: int = -1
    members: list[int] = field(default_factory=list)
    processes: list[str] = field(default_factory=list)
    newcomers: list[int] = field(default_factory=list)  # they need a live agent's parameters
    excluded: list[int] = field(default_factory=list)  # alive, but behind a broken link
    fresh: bool = False  # nobody was running before
    probing: bool = False  # this epoch only tests the links

    def holds(self, agent: int, process: str) -> bool:
        return (agent, process) in zip(self.members, self.processes, strict=True)


def encode(record: Beat | Roster) -> str:
    return json.dumps(asdict(record))


def live_members(roster: Roster, beats: Mapping[int, Beat]) -> list[int]:
    """`beats` holds those of the agents that have been heard lately."""
    return [k for k, beat in beats.items() if roster.holds(k, beat.process) and not beat.left]


def candidates(roster: Roster, beats: Mapping[int, Beat]) -> list[int]:
    waiting = [k for k, beat in beats.items() if beat.ready == roster.epoch and not beat.left]
    return [k for k in waiting if not roster.holds(k, beats[k].process)]


def next_roster(roster: Roster, beats: Mapping[int, Beat], agents: int) -> Roster | None:
    """The roster to propose, or None while a live agent has yet to check in."""
    live, waiting = live_members(roster, beats), candidates(roster, beats)
    following = Roster(roster.epoch + 1)
    if not live:
        if len(waiting) < agents:
            return None
        following.members, following.fresh = waiting, True
    elif any(beats[k].ready != roster.epoch for k in live):
        return None
    elif roster.probing:
        following.excluded = _behind_broken_links(live, beats, roster.newcomers)
        following.members = [k for k in live if k not in following.excluded]
    elif any(beats[k].suspects_links for k in live):
        following.members, following.probing = live, True
    else:
        # A newcomer's next call is a step, so it can enter only while the others are in one.
        following.newcomers = waiting if all(beats[k].stepping for k in live) else []
        following.members = sorted(live + following.newcomers)
    following.processes = [beats[k].process for k in following.members]
    if following.probing:
        following.newcomers = [k for k in roster.newcomers if k in live]
    return following


def _behind_broken_links(live: list[int], beats: Mapping[int, Beat], new: list[int]) -> list[int]:
    """Few agents whose leaving removes every broken link: gloo needs all pairs connected."""
    broken = {
        frozenset((k, other)) for k in live for other in beats[k].unreachable if other in live
    }
    excluded = []
    while broken:
        links = Counter(agent for link in broken for agent in link)
        excluded.append(max(links, key=lambda agent: (links[agent], agent in new, agent)))
        broken = {link for link in broken if excluded[-1] not in link}
    return excluded
