"""The thread that talks to the store, so that a busy agent still shows that it is alive."""

import json
import logging
import secrets
import threading
import time
from dataclasses import replace

import torch.distributed as dist

from .roster import Beat, Roster, candidates, encode, live_members, next_roster
from .sites import Site

logger = logging.getLogger(__name__)

# Once connections have broken, waiting the whole timeout for a silent agent would be for nothing.
_SILENCE_AFTER_A_BREAK = 10.0
_HURRIED_INTERVAL = 0.03


class Heartbeat:
    """Publishes `beat`, judges the other agents, and proposes the next roster.

    The training thread sets the flags of `beat` and reads the attributes below. It never calls the
    store, whose calls can block for as long as a link is down.
    """

    def __init__(self, site: Site, timeout: float) -> None:
        self.beat = Beat(process=secrets.token_hex(8))
        #: The epoch that the training thread is in, and whether it is waiting for the next one.
        self.epoch, self.checked_in = -1, False
        #: The store's roster, the agents of it that are alive, and those asking to enter.
        self.roster = Roster()
        self.live: list[int] = []
        self.waiting: list[int] = []
        self.admissible = False
        #: (epoch, reason) once that epoch cannot go on.
        self.verdict = (-1, "")
        self.stalled_epoch = -1
        self.last_contact = time.monotonic()

        self._site, self._timeout = site, timeout
        self._interval = min(timeout / 10, 1.0)
        self._keys = [f"beat/{agent}" for agent in range(site.agents)]
        self._heard: dict[int, tuple[str, int]] = {}
        self._silence: dict[int, float] = {}
        self._proven: set[str] = set()
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._run, name="actc-heartbeat", daemon=True)
        self._thread.start()

    def hurry(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        self.beat.left = True
        self._wake.set()
        if threading.current_thread() is not self._thread:
            self._thread.join(2.0)

    def _run(self) -> None:
        store, warned = None, False
        while True:
            leaving = self.beat.left
            try:
                if store is None:
                    store = self._connect()
                self._tick(store)
                warned = False
            except RuntimeError:
                store = None
                if not warned and not leaving and self.epoch >= 0:
                    logger.warning("The store does not answer. Until it does, a failure is fatal.")
                warned = True
            if leaving or (self.beat.left and store is None):
                return
            hurried = self.checked_in and store is not None
            self._wake.wait(_HURRIED_INTERVAL if hurried else self._interval)
            self._wake.clear()

    def _connect(self) -> dist.Store:
        store = self._site.open_store(min(self._timeout, 5.0))
        for key in self._keys:  # reading a key that is missing would block
            store.compare_set(key, "", encode(Beat(left=True)))
        store.compare_set("roster", "", encode(Roster()))
        return store

    def _tick(self, store: dist.Store) -> None:
        self.beat.count += 1
        # An agent is never ready to succeed a roster that it is in and has yet to act on.
        roster, epoch = self.roster, self.epoch
        invited = roster.epoch > epoch and roster.holds(self._site.agent, self.beat.process)
        ready = self.checked_in and epoch == self.epoch and not invited
        own = replace(self.beat, ready=roster.epoch if ready else None)
        store.set(self._keys[self._site.agent], encode(own))
        stored, *entries = store.multi_get(["roster", *self._keys])
        roster = Roster(**json.loads(stored))
        beats = {agent: Beat(**json.loads(entry)) for agent, entry in enumerate(entries)}
        self._listen(beats)

        broken = any(beats[k].closed >= roster.epoch for k in roster.members)
        limit = min(self._timeout, _SILENCE_AFTER_A_BREAK) if broken or ready else self._timeout
        heard = {
            agent: beat
            for agent, beat in beats.items()
            # A key from an earlier run proves nothing until it changes.
            if self._silence[agent] < limit
            and (beat.process in self._proven or roster.holds(agent, beat.process))
        }
        self.live, self.waiting = live_members(roster, heard), candidates(roster, heard)
        self.admissible = bool(self.waiting) and all(heard[k].stepping for k in self.live)
        self.roster = roster
        if epoch >= 0:
            self._judge(epoch, beats, broken)
        if own.ready == roster.epoch and (following := next_roster(roster, heard, len(beats))):
            store.compare_set("roster", stored.decode(), encode(following))

    def _listen(self, beats: dict[int, Beat]) -> None:
        now = time.monotonic()
        # Time in which we, or the store, were frozen is not held against anyone.
        elapsed, self.last_contact = min(now - self.last_contact, 2 * self._interval), now
        for agent, beat in beats.items():
            pulse = beat.process, beat.count
            if self._heard.get(agent) == pulse:
                self._silence[agent] += elapsed
                continue
            if agent in self._heard:
                self._proven.add(beat.process)
            self._heard[agent], self._silence[agent] = pulse, 0.0

    def _judge(self, epoch: int, beats: dict[int, Beat], broken: bool) -> None:
        roster = self.roster
        # One that left in good order is missed only if it is waited for.
        lost = [k for k in roster.members if k not in self.live and not beats[k].left]
        if roster.epoch != epoch or broken:
            reason = "the other agents are regrouping"
        elif lost:
            reason = f"no heartbeat from agents {lost}"
        elif self.live and all(beats[k].waited >= self._timeout for k in self.live):
            reason, self.stalled_epoch = "every agent is waiting for another", epoch
        else:
            return
        if self.verdict[0] != epoch:
            self.verdict = epoch, reason
