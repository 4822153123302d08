"""Flags that any agent may raise, such as "stop", and that all agents see after one common step."""

import contextlib
import time

import torch.distributed as dist

from ..optim.optimizer import ACTCOptimizer
from .collectives import gather_json

_PATIENCE, _POLL = 5.0, 0.01  # seconds


class Flags:
    """A raised flag travels with the rounds' messages, which name a step a few rounds on.

    Only after that step do the agents make a collective call, to tell each other their flags.
    """

    def __init__(self, agent: ACTCOptimizer) -> None:
        self.agent, self._raised, self._settled_at = agent, set[str](), -1
        # A node's processes each have a lineage of their own, and none of them is ever replaced.
        self._of_node = agent._tracker.placement.gather(agent.communicator.lineage)[0]

    @property
    def _token(self) -> str:
        """A name that is the same in all processes, and new in each run."""
        is_node = self.agent._tracker.placement.size > 1
        return self._of_node if is_node else self.agent.communicator.lineage

    def raise_(self, name: str) -> None:
        """Safe in a signal handler."""
        self._raised.add(name)
        self.agent.request_stop()

    def is_raised(self, name: str) -> bool:
        """By this agent, and not yet seen by all."""
        return name in self._raised

    def poll(self) -> set[str]:
        """Call it after every step on every agent. It gives each flag once, and the same on all."""
        return self.settle() if self.is_due() else set()

    def is_due(self) -> bool:
        """True once after the step that a raised flag has named, on every agent."""
        if not self.agent.should_stop or self._settled_at == self.agent.steps:
            return False
        self._settled_at = self.agent.steps
        return True

    def settle(self) -> set[str]:
        """Collective: the flags that any agent has raised, without waiting for a common step."""
        raised, self._raised = self._raised, set()
        return set().union(*gather_json(sorted(raised)).values())

    def now_or_later(self, name: str, where: str = "") -> bool:
        """True if all processes ask this at the same step. Otherwise it raises the flag.

        A loop that stops every rank at one step can then stop at once. The processes meet at the
        store, since one that is not asking would never answer a collective call.
        """
        agent, tracker = self.agent, self.agent._tracker
        if agent.world_size == 1:
            return True
        key = f"actc/{self._token}/{name} {where}/{agent.steps}"
        processes = len(agent.members) * tracker.placement.size
        if self.is_raised(name) or not self._meet(key, processes):
            self.raise_(name)
            return False
        return True

    @staticmethod
    def _meet(key: str, processes: int) -> bool:
        with contextlib.suppress(RuntimeError):  # the store's host may have been lost
            store = dist.distributed_c10d._get_default_store()
            count, deadline = store.add(f"{key}/count", 1), time.monotonic() + _PATIENCE
            while count < processes and time.monotonic() < deadline:
                time.sleep(_POLL)
                count = store.add(f"{key}/count", 0)
            return store.compare_set(key, "", "all" if count == processes else "some") == b"all"
        return False
