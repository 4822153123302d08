"""A network whose members never change: on_failure="raise"."""

from ...errors import PeerError
from ...transport.gloo.pool import CONNECT_HINT
from .base import Membership


class FixedMembership(Membership):
    has_heartbeats, _error, _store_patience = False, PeerError, 1

    def connect(self) -> None:
        if self._site.agents == 1:
            self._site.start_default_group("alone", None)
            return
        self._open_door()
        self._enter(self._check_in())
        # In a store that several jobs may share, the beats go on, to show that this name is taken.
        if self._site.store is not None:
            self._heart.stop(0.5)

    def _absence(self, absent: list[int]) -> str:
        return (
            f"Agents {absent} did not build their optimizer within {self._timeout:g} s of agent "
            f"{self._site.agent}. See their logs, or raise timeout. {self._site.must_match}"
        )

    def set_stepping(self, stepping: bool) -> None:
        """Nobody is waiting to be let in."""

    def poll(self) -> None:
        """There is never a reason to regroup."""

    def watch(self, peer: int | None, what: str, waited: float) -> None:
        if waited < self._timeout or peer is None:
            return
        if (board := self.mesh.switchboard) and peer not in board.links:
            raise PeerError(
                f"Agent {self._site.agent} could not connect to agent {peer} within "
                f"{self._timeout:g} s. {CONNECT_HINT}",
                peer,
            )
        peer = self.mesh.last_in_line(peer)
        raise PeerError(
            f"Agent {self._site.agent} heard nothing from agent {peer} for {self._timeout:g} s in "
            f"{what}. That agent is frozen, cut off or in another call. If it is only slow, raise "
            "timeout. If agents have different amounts of data, call optimizer.join() after the "
            "loop.",
            peer,
        )
