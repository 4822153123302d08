"""Starting agents that have the frameworks imported. This module imports none of them."""

import contextlib
import pickle
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import torch
import torch.distributed as dist

from tests.commands import SECONDS, started, warm
from tests.harness import wait_until

#: Options with which nothing depends on timing.
UNTUNED = {"overhead": None}

IMPORTED = ("tests.integrations.warm_start",)


@dataclass
class Outcome:
    """Here, so that unpickling one imports no framework."""

    weights: torch.Tensor
    loss: float
    bits: float  # per parameter and step
    logs: list


@dataclass
class Seen:
    """What a job of `tiny.py` has noted."""

    batches: list = field(default_factory=list)
    history: list = field(default_factory=list)  # after each step: it, the members, and the rate
    means: list = field(default_factory=list)  # of each validation, with the members
    evaluated: list = field(default_factory=list)
    steps: int = 0
    rate: float = 0.0
    weights: torch.Tensor | None = None

    def note_step(self, step, agent):
        self.history.append((step, agent.members, agent.param_groups[0]["lr"]))

    def note_means(self, agent, *means):
        self.means.append((agent.members, list(means)))


def launch(function, count, *arguments):
    """Every agent's `function(rank, *arguments)`, in the environment that torchrun gives it."""
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    shared = warm(*IMPORTED) | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(store.port),
        "WORLD_SIZE": str(count),
        "LOCAL_WORLD_SIZE": str(count),
        "GROUP_RANK": "0",
        "TORCHELASTIC_USE_AGENT_STORE": "True",
        "TORCHELASTIC_RUN_ID": "test",
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        Path(folder, "call").write_bytes(pickle.dumps((function, arguments)))
        command = ["python", "-m", "tests.integrations.agent", folder]
        agents = []
        for rank in map(str, range(count)):
            own = shared | {"RANK": rank, "LOCAL_RANK": rank}
            agents.append(stack.enter_context(started(command, own, stdout=None, stderr=None)))

        def have_ended():
            codes = [agent.poll() for agent in agents]
            assert not any(codes), f"The agents' exit codes are {codes}. See what they printed."
            return None not in codes

        wait_until(have_ended, SECONDS)
        return [pickle.loads(Path(folder, str(rank)).read_bytes()) for rank in range(count)]


def of(results, case):
    """Each agent's value of a case that neither failed nor warned."""
    return [agent[case].quiet_value for agent in results]
