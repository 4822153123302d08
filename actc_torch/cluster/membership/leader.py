"""The one agent that reads every beat, and only while the membership is in question.

Whoever needs a decision takes the chair if it is free or its holder has fallen silent. Two chairs
at once do no harm, since the store's compare-and-set lets only one replace the roster.
"""

import secrets
import time
from dataclasses import asdict, replace

from ..store import Entry, StoreClient
from .failure_detector import Pulses, beat_in, seat
from .roster import Alarm, Beat, Notice, Roster, candidates, live_members, next_roster

ROSTER, NOTICE, ALARM, LEAVERS = "roster", "notice", "alarm", "leavers"

# Once connections have broken, waiting the whole timeout for a silent agent would be for nothing.
_SILENCE_AFTER_A_BREAK = 10.0
_LEASE_SECONDS = 3.0


class Chair:
    def __init__(self, agents: int, timeout: float, interval: float) -> None:
        self._seats = [seat(agent) for agent in range(agents)]
        self._timeout, self._interval = timeout, interval
        self._name = secrets.token_hex(8)
        self._pulses = Pulses(interval)
        self._seen, self._seen_since = b"", time.monotonic()

    def holds(self, notice: Notice) -> bool:
        return notice.chair == self._name

    def serve(self, board: StoreClient, entry: Entry, alarm: Alarm) -> Entry:
        """Take or keep the chair if possible, and decide what can be. Returns the notice."""
        notice = notice_in(entry)
        if not self.holds(notice):
            if notice.chair and not self._has_lapsed(entry):
                return entry
            taken = replace(notice, chair=self._name, absent=None, admissible=False)
            entry = board.replace(NOTICE, entry, asdict(taken))
            if not self.holds(notice_in(entry)):
                return entry
            self._pulses = Pulses(self._interval)
        following = replace(self._decide(board, alarm), chair=self._name, count=notice.count + 1)
        return board.replace(NOTICE, entry, asdict(following))

    def _has_lapsed(self, entry: Entry) -> bool:
        if entry.raw != self._seen:
            self._seen, self._seen_since = entry.raw, time.monotonic()
        return time.monotonic() - self._seen_since > min(_LEASE_SECONDS, self._timeout / 2)

    def vacate(self, board: StoreClient, entry: Entry) -> None:
        if self.holds(notice := notice_in(entry)):
            board.replace(NOTICE, entry, asdict(Notice(notice.epoch, running=notice.running)))

    def _decide(self, board: StoreClient, alarm: Alarm) -> Notice:
        stored, *entries = board.read([ROSTER, *self._seats])
        roster = roster_in(stored)
        heard = self._heard(roster, dict(enumerate(map(beat_in, entries))), alarm)
        if following := next_roster(roster, heard, len(entries)):
            roster = roster_in(board.replace(ROSTER, stored, asdict(following)))
            board.count(LEAVERS, reset=True)
            board.put_up_sign(seat(following.members[0]))
            return Notice(roster.epoch, running=True)
        live, waiting = live_members(roster, heard), candidates(roster, heard)
        if not live:
            return Notice(roster.epoch, absent=sorted(set(range(len(entries))) - set(waiting)))
        if alarm.epoch != roster.epoch and all(heard[k].waited >= self._timeout for k in live):
            stall = Alarm(roster.epoch, "every agent is waiting for another", stalled=True)
            board.write(ALARM, asdict(stall))
        admissible = bool(waiting) and all(heard[k].stepping for k in live)
        return Notice(roster.epoch, running=True, admissible=admissible)

    def _heard(self, roster: Roster, beats: dict[int, Beat], alarm: Alarm) -> dict[int, Beat]:
        pulses = self._pulses
        pulses.listen(beats)
        limit = min(self._timeout, _SILENCE_AFTER_A_BREAK)
        return {
            agent: beat
            for agent, beat in beats.items()
            if pulses.silence[agent] < limit
            and beat.pulse != alarm.silent
            and (agent in pulses.proven or roster.holds(agent, beat.process))
        }

    def clear_if_last(self, board: StoreClient, members: int) -> None:
        """The last agent to leave deletes the run's keys."""
        if board.count(LEAVERS) >= members:
            board.doubt()
            stored, *entries = board.read([ROSTER, *self._seats])
            beats = dict(enumerate(map(beat_in, entries)))
            roster = roster_in(stored)
            if not live_members(roster, beats) and not candidates(roster, beats):
                board.clear([NOTICE, ROSTER, ALARM, LEAVERS, *self._seats])


def notice_in(entry: Entry) -> Notice:
    return Notice(**entry.value or {})


def roster_in(entry: Entry) -> Roster:
    return Roster(**entry.value or {})
