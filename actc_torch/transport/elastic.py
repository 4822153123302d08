"""A network that agents leave and rejoin: on_failure="continue".

Time is cut into epochs, each with a roster and a gloo group of its own, so a message can never
cross from one to the next. When an epoch breaks, every live member checks in at the store, and the
store's compare-and-set picks one roster for the next.
"""

import contextlib
import logging
import secrets
import threading
import time

import torch.distributed as dist

from ..errors import MembershipError, PeerError
from .heartbeat import Heartbeat
from .mesh import CONNECT_HINT, Mesh, connect, name_of
from .roster import Roster
from .sites import Site
from .waiter import run_once

logger = logging.getLogger(__name__)

_STORE_PATIENCE = 3  # timeouts; time enough for a cut link to come back
_MAX_EXCLUSIONS = 4
_PROBE_SECONDS = 4.0
_CONNECT_SECONDS = 10.0


class ElasticMembership:
    def __init__(self, site: Site, timeout: float) -> None:
        self._site, self._timeout = site, timeout
        if site.store is not None:  # torchrun restarts all its workers together, as a new run
            site.prefix += f"/attempt-{site.attempt}"
        self._heart = Heartbeat(site, timeout)
        self._exclusions = 0
        self._reported_wait = 0.0
        self._probes: dict[int, object] = {}
        self.mesh = Mesh(site.agent, [site.agent])

    def set_stepping(self, stepping: bool) -> None:
        self._heart.beat.stepping = stepping

    def step_aside(self) -> None:
        """Give up this agent's place, and ask to enter as a restarted one would."""
        self._heart.beat.process = secrets.token_hex(8)

    def poll(self) -> None:
        """Raise PeerError if the agents have to regroup before this round."""
        self._check_epoch()
        heart = self._heart
        if heart.admissible and heart.beat.stepping and heart.roster.epoch == heart.epoch:
            raise PeerError(f"agents {heart.waiting} ask to rejoin")

    def _check_epoch(self) -> None:
        epoch, reason = self._heart.verdict
        if epoch == self._heart.epoch:
            raise PeerError(reason)

    def watch(self, peer: int | None, what: str, waited: float) -> None:
        self._heart.beat.waited = waited
        if not waited:
            self._reported_wait = 0.0
            return
        self._check_epoch()
        self._check_store(waited)
        if waited > self._reported_wait + 2 * self._timeout:
            self._reported_wait = waited
            logger.warning("Waiting for %s in %s; every agent is alive.", name_of(peer), what)

    def _check_store(self, waited: float) -> None:
        silent = time.monotonic() - self._heart.last_contact
        if min(waited, silent) > _STORE_PATIENCE * self._timeout:
            raise MembershipError(
                f"Agent {self._site.agent} needs the store at {self._site.address} to find the "
                f"other agents, and it has not answered for {silent:.0f} s. This agent is cut "
                "off, or the store is down. Start it with `actc store`, then restart the agents; "
                "they resume from their last checkpoint."
            )

    def regroup(self) -> Roster:
        """Leave the current epoch, if any, and enter the next one that has this agent."""
        heart, beat = self._heart, self._heart.beat
        new = False
        while True:
            beat.closed, beat.waited = heart.epoch, 0.0
            beat.suspects_links |= heart.stalled_epoch == heart.epoch >= 0
            heart.hurry()
            self.mesh.close()
            roster = self._check_in()
            new |= self._site.agent in roster.newcomers
            beat.suspects_links = False
            beat.unreachable = self._probe(roster) if roster.probing else []
            if not roster.probing and self._connect(roster):
                roster.newcomers = [self._site.agent] if new else []
                return roster

    def _check_in(self) -> Roster:
        heart, agent = self._heart, self._site.agent
        start = deserted_since = time.monotonic()
        excluded_in = None
        heart.checked_in = True
        heart.hurry()
        try:
            while True:
                roster, now = heart.roster, time.monotonic()
                if roster.epoch > heart.epoch and roster.holds(agent, heart.beat.process):
                    break
                if agent in roster.excluded and roster.epoch == heart.epoch + 1 != excluded_in:
                    excluded_in = roster.epoch
                    self._sit_out()
                if heart.live or now - heart.last_contact > 1:
                    deserted_since = now
                elif now - deserted_since > self._timeout:
                    raise self._deserted()
                self._check_store(now - start)
                time.sleep(0.005)
        finally:
            heart.checked_in = False
        was_running, heart.epoch = heart.epoch >= 0, roster.epoch
        if roster.fresh and was_running:
            raise self._deserted()
        return Roster(**vars(roster))

    def _deserted(self) -> MembershipError:
        absent = [k for k in range(self._site.agents) if k not in self._heart.waiting]
        return MembershipError(
            f"Agent {self._site.agent} found no running network to join: the run has finished, or "
            f"agents {absent} have not started. A run starts, or resumes from its checkpoints, "
            f"when all {self._site.agents} agents start within {self._timeout:g} s of each other."
        )

    def _sit_out(self) -> None:
        """Every attempt to rejoin interrupts the others, so try less and less often."""
        self._exclusions += 1
        if self._exclusions > _MAX_EXCLUSIONS:
            raise MembershipError(
                f"Agent {self._site.agent} cannot reach all agents. {CONNECT_HINT}"
            )
        pause = min(self._timeout, 30.0) * 2**self._exclusions
        logger.warning("This agent cannot reach all others. It tries again in %.0f s.", pause)
        self._heart.checked_in = False
        time.sleep(pause)
        self._heart.checked_in = True

    def _open_group(self, name: str, members: list[int], seconds: float) -> object:
        store = dist.PrefixStore(name, self._site.open_store(seconds))
        return connect(store, members.index(self._site.agent), len(members), seconds)

    def _connect(self, roster: Roster) -> bool:
        seconds = min(self._timeout, _CONNECT_SECONDS)

        def watch(waited: float) -> None:
            self._check_epoch()
            if waited > seconds:
                raise PeerError("connecting took too long")

        group = None
        try:
            if len(roster.members) > 1:
                name = f"epoch-{roster.epoch}"
                group = run_once(lambda: self._open_group(name, roster.members, seconds), watch)
        except RuntimeError:
            self._heart.beat.suspects_links = True
            return False
        self.mesh = Mesh(self._site.agent, roster.members, group, self)
        if roster.fresh:
            self._site.start_default_group(roster.processes[0])
        return True

    def _probe(self, roster: Roster) -> list[int]:
        """The members to which this agent cannot open a connection."""
        agent, reached = self._site.agent, {}

        def probe(pair: list[int], peer: int) -> None:
            with contextlib.suppress(RuntimeError):
                name = f"probe-{roster.epoch}-{pair}"
                reached[peer] = self._open_group(name, pair, _PROBE_SECONDS)

        peers = [peer for peer in roster.members if peer != agent]
        threads = [
            threading.Thread(target=probe, args=(sorted((agent, peer)), peer), daemon=True)
            for peer in peers
        ]
        deadline = time.monotonic() + _PROBE_SECONDS
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))
        self._probes = reached  # closing one now could fail the other end's probe
        return [peer for peer in peers if peer not in reached]

    def close(self, seconds: float) -> None:
        self.mesh.close(seconds)
        self._heart.stop()
