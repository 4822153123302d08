"""The records that agents keep in the store, and the rule for the next epoch's members."""

import secrets
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

_REMEMBERED = 64  # epochs


@dataclass
class Beat:
    """A heartbeat: what an agent keeps publishing about itself."""

    process: str = ""  # new at each start of the agent, and when it steps aside
    count: int = 0
    interval: float = 0.0  # seconds between two beats, at most
    limit: float | None = None  # the seconds of silence that it allows, if below the timeout
    address: tuple[str, int] = ("", 0)  # with no host if it is on the store's
    platform: str = ""
    pace: str = "common"
    left: bool = False
    waited: float = 0.0  # seconds in its current wait for a peer
    stepping: bool = False  # its latest call was a step, or one that a newcomer may miss
    ready: str | None = None  # it waits for the epoch after this one
    unreachable: list[int] = field(default_factory=list)
    ended: list[int] = field(default_factory=list)  # members that refuse it, or are cut off

    @property
    def stamp(self) -> str:
        """It changes with every beat."""
        return f"{self.process} {self.count}"


@dataclass
class Roster:
    """The members of one epoch. The store holds one roster, replaced by compare-and-set."""

    epoch: str = ""  # a random name
    members: list[int] = field(default_factory=list)
    processes: list[str] = field(default_factory=list)
    addresses: list[tuple[str, int]] = field(default_factory=list)
    platform: str = ""
    newcomers: list[int] = field(default_factory=list)  # they need a live agent's parameters
    excluded: list[int] = field(default_factory=list)  # alive, but behind a broken link
    fresh: bool = False  # nobody was running before
    past: list[str] = field(default_factory=list)  # the latest epochs before it, in order
    limit: float | None = None  # on silence, for newcomers, which know no better yet
    paces: list[str] = field(default_factory=list)  # several only if its founders disagree

    def __post_init__(self) -> None:
        self._holders = dict(zip(self.members, self.processes, strict=True))

    def holds(self, agent: int, process: str) -> bool:
        return self._holders.get(agent) == process

    def fits(self, beat: Beat) -> bool:
        return self.platform in ("", beat.platform) and set(self.paces) <= {beat.pace}

    def follows(self, epoch: str) -> bool:
        return self.past[-1:] == [epoch]

    def is_apart_from(self, epoch: str) -> bool:
        """Whether that epoch is known to be of another part of a split job."""
        return epoch not in (self.epoch, *self.past) and 0 < len(self.past) < _REMEMBERED


@dataclass
class Notice:
    """What the leader tells all, so that they need not read the roster or each other's beats."""

    epoch: str = ""
    leader: str = ""
    count: int = 0
    running: bool = False  # some member is alive
    absent: list[int] | None = None  # while none is: who has yet to come
    admissible: bool = False  # agents ask to enter, and this is a good moment


@dataclass
class Alarm:
    """Any member's word that an epoch cannot go on."""

    epoch: str | None = None
    reason: str = ""
    silent: str = ""  # the last stamp of an agent that has been silent for too long
    stalled: bool = False


def live_members(roster: Roster, beats: Mapping[int, Beat]) -> list[int]:
    """The members that are alive. `beats` has only the agents that were heard lately."""
    return [k for k, beat in beats.items() if roster.holds(k, beat.process) and not beat.left]


def candidates(roster: Roster, beats: Mapping[int, Beat]) -> list[int]:
    """Those that ask for a place. A running job does not regroup for one that cannot fit in."""
    waiting = [k for k, beat in beats.items() if beat.ready == roster.epoch and not beat.left]
    if live_members(roster, beats):
        waiting = [k for k in waiting if roster.fits(beats[k])]
    return [k for k in waiting if not roster.holds(k, beats[k].process)]


def next_roster(roster: Roster, beats: Mapping[int, Beat], founders: int) -> Roster | None:
    """The roster to propose, or None while a live agent has yet to check in.

    A job starts with all its `founders`, which have the lowest ranks, and with no other agent.
    """
    live, waiting = live_members(roster, beats), candidates(roster, beats)
    excluded, newcomers = [], []
    if not live:
        if not set(members := list(range(founders))) <= set(waiting):
            return None
    elif any(beats[k].ready != roster.epoch for k in live):
        return None
    else:
        excluded = _behind_broken_links(live, beats, roster.newcomers)
        # A newcomer's next call is a step, so it can enter only while the others are in one.
        newcomers = waiting if all(beats[k].stepping for k in live) else []
        members = sorted({*live, *newcomers} - {*excluded})
    return Roster(
        secrets.token_hex(8),
        members,
        [beats[k].process for k in members],
        [beats[k].address for k in members],
        roster.platform if live else beats[members[0]].platform,
        newcomers,
        excluded,
        fresh=not live,
        past=[*roster.past, roster.epoch][-_REMEMBERED:],
        limit=beats[live[0]].limit if live else None,
        paces=roster.paces if live else sorted({beats[k].pace for k in members}),
    )


def _behind_broken_links(live: list[int], beats: Mapping[int, Beat], new: list[int]) -> list[int]:
    """Few agents whose leaving removes every broken link."""
    broken = {
        frozenset((k, other)) for k in live for other in beats[k].unreachable if other in live
    }
    excluded = []
    while broken:
        links = Counter(agent for link in broken for agent in link)
        excluded.append(max(links, key=lambda agent: (links[agent], agent in new, agent)))
        broken = {link for link in broken if excluded[-1] not in link}
    return excluded
