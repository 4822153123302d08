"""Each agent's own state, in a file beside the checkpoint that a framework writes from rank 0.

With all of these a resume is exact. An agent that lacks its file keeps rank 0's state, and they all
go on through a resync. Neither saving nor loading communicates.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from ..checkpoint.contents import Contents
from ..errors import CheckpointError
from ..optimizer import ACTCOptimizer, own_values
from ..parameters.naming import names_in
from ..parameters.selection import is_training


def file_name() -> str:
    return f"agent-{dist.get_rank() if dist.is_initialized() else 0}.actc"


def _changing(model: nn.Module, agents: Sequence[ACTCOptimizer]) -> dict[str, torch.Tensor]:
    """A frozen base is the same on every agent, and may be far larger than the rest."""
    trained = {id(p) for agent in agents for p in agent._binding.selection.trained()}
    kept = set(map(id, model.state_dict(keep_vars=True).values()))
    return {
        name: tensor
        for key, (name, tensor) in names_in(model).items()
        if key in trained
        or (is_training(tensor) if isinstance(tensor, nn.Parameter) else key in kept)
    }


def save(path: Path, model: nn.Module, agents: Sequence[ACTCOptimizer]) -> None:
    if agents and agents[0].world_size > 1:
        with own_values(agents):
            Contents.capture(agents[0].steps, _changing(model, agents), agents).write(path)


def load(path: Path, model: nn.Module, agents: Sequence[ACTCOptimizer]) -> None:
    """After the framework has loaded rank 0's state into `model` and `agents`."""
    if not agents or agents[0].world_size == 1 or not path.exists():
        return
    try:
        contents = Contents.read(path)
        contents.fit_to(agents)
    except CheckpointError as error:
        warnings.warn(f"Resuming from rank 0's state: {error}", RuntimeWarning, stacklevel=2)
        return
    tensors = dict(names_in(model).values())
    states = zip(agents, contents.optimizers, strict=True)
    if not all(_belongs(agent, state) for agent, state in states):
        return
    with torch.no_grad():
        for name, values in contents.model.items():
            if name in tensors and tensors[name].shape == values.shape:
                tensors[name].copy_(values)
    for agent, state in zip(agents, contents.optimizers, strict=True):
        agent.load_state_dict(state)
    contents.restore_generators()


def _belongs(agent: ACTCOptimizer, state: dict[str, Any]) -> bool:
    """Whether it is of the loaded checkpoint, and not left from an older one of the same name."""
    own, (steps, rounds, local, lineage) = state["actc"], agent.communicator.position
    if (own["agent"], own["agents"]) != (agent.rank, agent.world_size):
        return False
    # A process of a node has another lineage than rank 0, whose state was loaded.
    is_same_run = own["lineage"] == lineage or agent._binding.placement.index > 0
    return is_same_run and (own["steps"], own["rounds"], own["local"]) == (steps, rounds, local)
