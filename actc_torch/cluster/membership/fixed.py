"""The membership of on_failure="raise": all agents take part, and any failure ends the job."""

from ...errors import PeerError
from ..heartbeats.heartbeat import StorePolicy
from ..rendezvous import MUST_MATCH
from ..watchdog import TimeoutWatchdog, Watchdog
from .base import Membership


class FixedMembership(Membership):
    """A job with a single epoch. The store is needed only to begin it."""

    _policy = StorePolicy(is_vital=False, timeouts=1, error=PeerError)

    def connect(self) -> None:
        """Form the process group."""
        if self.agents == 1:
            self._start_default_group("alone", [])
            return
        self._listen()
        self._enter(self._check_in())
        # In a store that several jobs may share, the beats go on, to show that this name is taken.
        if self._rendezvous.store is not None or self._rendezvous.has_launcher:
            self._heartbeat.stop(0.5)

    def _make_watchdog(self) -> Watchdog:
        return TimeoutWatchdog(self.agent, self._timeout, self.endpoint.advice)

    def _explain_absence(self, absent: list[int]) -> str:
        return (
            f"Agents {absent} did not build their optimizer within {self._timeout:g} s of agent "
            f"{self.agent}. See their logs, or raise timeout. {MUST_MATCH}"
        )
