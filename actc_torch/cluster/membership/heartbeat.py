"""The thread that talks to the store, so that a busy agent still shows that it is alive.

While all is well an agent writes its beat, and reads that of the next member and two short notes.
That is the same work, however many agents there are.
"""

import logging
import secrets
import threading
import time
from dataclasses import asdict, replace

from ...errors import ACTCError, MembershipError
from ...transport.addresses import Address
from ...transport.gloo import groups
from ..rendezvous import Site
from ..store import Entry, StoreClient
from .failure_detector import Pulses, beat_in, seat
from .leader import ALARM, NOTICE, ROSTER, Chair, notice_in, roster_in
from .roster import Alarm, Beat, Notice, Roster

logger = logging.getLogger(__name__)

_QUICKEST = 0.005  # seconds between two beats, right after something has happened


class Heartbeat:
    """The training thread sets the flags of `beat` and reads the attributes below. It never calls
    the store, whose calls can block for as long as a link is down."""

    def __init__(self, site: Site, timeout: float, key: str, door: Address, is_vital: bool) -> None:
        interval = min(timeout / 10, 1.0)
        self.beat = Beat(secrets.token_hex(8), 0, interval, door, groups.system())
        #: The epoch that the training thread is in, or was in last.
        self.epoch: str | None = None
        self.roster, self.notice = Roster(), Notice()
        #: Once it names `epoch`, that cannot go on.
        self.alarm = Alarm()
        self.is_seated = False
        self.failure: ACTCError | None = None
        self.last_contact = time.monotonic()

        self._site, self._timeout, self._key, self._is_vital = site, timeout, key, is_vital
        self._chair, self._pulses = Chair(site.agents, timeout, interval), Pulses(interval)
        self._written, self._names = Entry(), {self.beat.process}
        self._occupant: tuple[Entry, float] | None = None  # of this agent's seat, and since when
        self._ward: int | None = None
        self._wake, self._hurried_at = threading.Event(), time.monotonic()
        self._thread = threading.Thread(target=self._run, name="actc-heartbeat", daemon=True)
        self._thread.start()

    def hurry(self) -> None:
        self._hurried_at = time.monotonic()
        self._wake.set()

    def stop(self, seconds: float) -> None:
        self.beat.left = True
        self._wake.set()
        if time.monotonic() - self.last_contact > 3.0:  # the store is out of reach
            seconds = min(seconds, 1.0)
        if threading.current_thread() is not self._thread:
            self._thread.join(seconds)

    def _run(self) -> None:
        try:
            self._beat_until_stopped()
        except ACTCError as error:
            self.failure = error
        except Exception as error:
            self.failure = MembershipError(
                f"Agent {self._site.agent} cannot make sense of {self._site.where} ({error!r}). "
                "Give every agent the same version of actc_torch, or name this run with ACTC_RUN."
            )

    def _beat_until_stopped(self) -> None:
        board, warned = None, False
        while True:
            leaving, pause = self.beat.left, self.beat.interval
            try:
                if board is None:
                    board = StoreClient(
                        self._site.open_store(self._timeout, self._is_vital), self._key
                    )
                self._leave(board) if leaving else self._tick(board)
                warned = False
                if self.beat.ready is not None or not self.is_seated:
                    pause = min(max((time.monotonic() - self._hurried_at) / 8, _QUICKEST), pause)
            except ACTCError:
                raise
            except (RuntimeError, OSError):
                if self._is_vital and not warned and not leaving and self.epoch is not None:
                    logger.warning("The store does not answer. Until it does, a failure is fatal.")
                board, warned = None, True
            if leaving or (self.beat.left and board is None):
                return
            self._wake.wait(pause)
            self._wake.clear()

    def _tick(self, board: StoreClient) -> None:
        if not self.roster.holds(self._site.agent, self.beat.process):
            board.doubt()  # the last member to leave deletes the keys
        self.is_seated = self.is_seated or self._finds_seat_free(board)
        if self.is_seated:
            self._publish(board)
        self.last_contact = time.monotonic()
        if not self.is_seated:
            return
        ward = self._ward
        notice, alarm, *wards = board.read([NOTICE, ALARM, *([] if ward is None else [seat(ward)])])
        heard = Alarm(**alarm.value or {})
        if self.beat.ready is not None or self.beat.waited >= self._timeout:
            notice = self._chair.serve(board, notice, heard)
        else:
            self._chair.vacate(board, notice)
        if notice_in(notice).epoch != self.roster.epoch:
            self._take_up(roster_in(*board.read([ROSTER])))
        elif ward is not None and heard.epoch != self.roster.epoch:
            heard = self._own_alarm(ward, beat_in(*wards)) or heard
            if heard.epoch == self.roster.epoch:
                board.write(ALARM, asdict(heard))
        self.notice = notice_in(notice)
        self._judge(board, heard)

    def _take_up(self, roster: Roster) -> None:
        if roster.epoch != self.roster.epoch:
            self.roster, self._hurried_at = roster, time.monotonic()
            self._pulses = Pulses(self.beat.interval)
            is_member = roster.holds(self._site.agent, self.beat.process)
            self._ward = self._next_member(self._site.agent) if is_member else None

    def _next_member(self, agent: int) -> int:
        members = self.roster.members
        return members[(members.index(agent) + 1) % len(members)]

    def _own_alarm(self, ward: int, beat: Beat) -> Alarm | None:
        epoch = self.roster.epoch
        if self.beat.ready == epoch:
            return Alarm(epoch, "the other agents are regrouping")
        self._pulses.listen({ward: beat})
        if beat.left:  # one that left in good order is missed only if it is waited for
            self._ward = self._next_member(ward)
        elif not self.roster.holds(ward, beat.process):
            return Alarm(epoch, f"agent {ward} has been restarted")
        elif self._pulses.silence[ward] >= self._timeout:
            return Alarm(epoch, f"no heartbeat from agent {ward}", beat.pulse)
        return None

    def _judge(self, board: StoreClient, alarm: Alarm) -> None:
        epoch = self.epoch
        if epoch is None:
            if self.notice.absent and board.shows_a_foreign_run():
                raise MembershipError(
                    f"Agent {self._site.agent} was turned away: {self._site.where} is under way "
                    "with another ACTC_SECRET. Set the same one on every host. If this is another "
                    "job, give it a name of its own with ACTC_RUN."
                )
        elif alarm.epoch == epoch != self.alarm.epoch:
            self.alarm = alarm
        elif self.roster.epoch != epoch != self.alarm.epoch and self._ward is None:
            self.alarm = Alarm(epoch, "the other agents have gone on without this one")

    # ---- the seat: only one process at a time is agent k

    def _finds_seat_free(self, board: StoreClient) -> bool:
        (entry,) = board.read([seat(self._site.agent)])
        beat, now = beat_in(entry), time.monotonic()
        self._written = entry
        if beat.left:
            return True
        first, since = self._occupant = self._occupant or (entry, now)
        if entry != first:
            raise self._taken()
        return now - since > max(3 * beat.interval, 1.0)

    def _publish(self, board: StoreClient) -> None:
        self.beat.count += 1
        own, name = replace(self.beat), seat(self._site.agent)
        self._names.add(own.process)
        self._written = board.replace(name, self._written, asdict(own))
        found = beat_in(self._written)
        if found.pulse == own.pulse:
            self._names = {own.process}
        elif not found.left and found.process not in self._names:  # ours, if a reply was lost
            raise self._taken()

    def _taken(self) -> MembershipError:
        return MembershipError(
            f"Another process is agent {self._site.agent} of {self._site.where}. Start each agent "
            "once, and give jobs that share a store names of their own, with ACTC_RUN or --run."
        )

    def _leave(self, board: StoreClient) -> None:
        if self.is_seated:
            self._publish(board)
            self._chair.vacate(board, *board.read([NOTICE]))
            is_member = self.roster.holds(self._site.agent, self.beat.process)
            if is_member or not self.notice.running:
                self._chair.clear_if_last(board, len(self.roster.members) if is_member else 0)
