"""A network whose members never change: on_failure="raise"."""

import json
import secrets
import time

import torch.distributed as dist

from ..errors import PeerError
from .mesh import CONNECT_HINT, Mesh, connect, name_of
from .sites import Site
from .waiter import run_once


class FixedMembership:
    def __init__(self, site: Site, timeout: float) -> None:
        self._site, self._timeout = site, timeout
        self.mesh = Mesh(site.agent, [site.agent])

    def connect(self) -> None:
        site, token = self._site, "alone"
        if site.agents > 1:
            token, group = run_once(self._open_group, self._watch_start)
            self.mesh = Mesh(site.agent, range(site.agents), group, self)
        site.start_default_group(token)

    def _watch_start(self, waited: float) -> None:
        if waited > self._timeout + 5:  # the roll call gives up first, and can name the absent
            raise PeerError(f"The agents did not connect within {waited:.0f} s. {CONNECT_HINT}")

    def _open_group(self) -> tuple[str, object]:
        site = self._site
        try:
            store = site.open_store(self._timeout, private=False)
            token = self._roll_call(store)
            prefixed = dist.PrefixStore(token, store)
            return token, connect(prefixed, site.agent, site.agents, self._timeout)
        except PeerError:
            raise
        except RuntimeError as error:
            raise PeerError(f"Agent {site.agent} could not connect. {CONNECT_HINT}") from error

    def _roll_call(self, store: dist.Store) -> str:
        """Wait for everyone, and return a name for this attempt.

        After a restart the store still holds old keys. Each agent therefore posts a new random
        word with the words that it has seen, and goes on when all have seen the same ones.
        """
        keys = [f"here/{agent}" for agent in range(self._site.agents)]
        for key in keys:
            store.compare_set(key, "", "[null, null]")
        word, seen = secrets.token_hex(8), None
        deadline = time.monotonic() + self._timeout
        while True:
            store.set(keys[self._site.agent], json.dumps([word, seen]))
            entries = [json.loads(entry) for entry in store.multi_get(keys)]
            if all(entry[1] == seen for entry in entries) and seen:
                return str(seen[0])
            seen = [entry[0] for entry in entries]
            if time.monotonic() > deadline:
                absent = [k for k, entry in enumerate(entries) if word not in (entry[1] or [])]
                raise PeerError(
                    f"Agents {absent} did not build their optimizer within {self._timeout:g} s of "
                    f"agent {self._site.agent}. See their logs, or raise timeout.",
                    absent[0] if absent else None,
                )
            time.sleep(0.01)

    def set_stepping(self, stepping: bool) -> None:
        """Nobody is waiting to be let in."""

    def poll(self) -> None:
        """There is never a reason to regroup."""

    def watch(self, peer: int | None, what: str, waited: float) -> None:
        if waited >= self._timeout:
            raise PeerError(
                f"Agent {self._site.agent} heard nothing from {name_of(peer)} for "
                f"{self._timeout:g} s in {what}. That agent is frozen, cut off, in another call, "
                "or itself waiting for one that is. If it is only slow, raise timeout. If agents "
                "have different amounts of data, call optimizer.join() after the loop.",
                peer,
            )

    def close(self, seconds: float) -> None:
        self.mesh.close(seconds)
