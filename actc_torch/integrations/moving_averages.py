"""Making a moving average of the weights the same on all agents.

Each agent's average follows its own weights. So each would validate another model, and the
checkpoint would hold only one of them. Their mean is the moving average of the agents' mean.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..cluster.copying import listing
from ..optim.common_model import has_shared_model
from ..optim.load_detector import sample_entries
from ..optim.optimizer import ACTCOptimizer
from ..parameters.kinds import has_plain_values
from ..parameters.naming import shared_names_in
from ..parameters.trainable import parameters_of

_PRECISION = 0.002  # of each tensor's size: on a slow link, only the agents' differences travel
_DEPTH = 3  # from a callback's attribute to its tensors
_SIMILAR = 0.7  # the cosine of a few entries


@torch.no_grad()
def average_copies(agents: Sequence[ACTCOptimizer], model: nn.Module, callbacks: Iterable) -> None:
    """Collective. A callback may hold such a copy, or the model, as parameters that none trains."""
    agent, is_slow = agents[0], has_shared_model(agents[0])
    trained = {id(p): p for each in agents for p in parameters_of(each) if p.requires_grad}
    groups, seen = defaultdict[str, dict[str, Tensor]](dict), set(map(id, model.modules()))
    places = {t.data_ptr() for t in [*model.parameters(), *model.buffers()] if _is_plain(t)}
    for callback in callbacks:
        for key, value in getattr(callback, "__dict__", {}).items():
            found = _tensors_in(value, name := f"{type(callback).__name__}.{key}", seen)
            groups[name] |= {k: t for k, t in found if t.data_ptr() not in places}
    if is_slow and agent.options.init != "local":  # on a fast link, the agents' mean covers these
        for key, (name, tensor) in shared_names_in(model).items():
            if key not in trained and isinstance(tensor, nn.Parameter) and _is_plain(tensor):
                groups[name.partition(".")[0]][name] = tensor
    copies: dict[str, Tensor] = {}
    # If a callback has put in other weights, what it holds are the agent's own.
    if any(groups.values()) and not any(e._tracker.holds_other_weights() for e in agents):
        samples = _samples_by_shape(filter(_is_plain, trained.values()))
        for group in groups.values():
            copies |= group if _is_copy(group.values(), samples) else {}
    told = agent.gather(listing(copies, is_quick=True)).values()
    differing = [
        copies[name].detach()
        for name in sorted(copies)
        if all(name in each for each in told)
        and len({each[name][0] for each in told}) == 1 < len({each[name][1] for each in told})
    ]
    if differing:
        agent.communicator.average(differing, _PRECISION if is_slow else None)


def _is_plain(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and has_plain_values(tensor) and tensor.numel() > 0


def _direction(tensor: Tensor) -> Tensor:
    return nn.functional.normalize(sample_entries(tensor.detach()).float().cpu(), dim=0)


def _samples_by_shape(tensors: Iterable[Tensor]) -> dict[torch.Size, Tensor]:
    found = defaultdict(list)
    for tensor in tensors:
        found[tensor.shape].append(_direction(tensor))
    return {shape: torch.stack(each) for shape, each in found.items()}


def _is_copy(tensors: Iterable[Tensor], samples: Mapping[torch.Size, Tensor]) -> bool:
    """Whether most of them resemble trained weights. Masks and collected outputs do not."""
    votes = [
        t.numel() * (1 if (samples[t.shape] @ _direction(t)).max() > _SIMILAR else -1)
        for t in tensors
        if t.shape in samples
    ]
    return sum(votes) > 0


def _tensors_in(value: Any, name: str, seen: set[int], depth: int = 0) -> Iterator[tuple[str, Any]]:
    is_the_job = isinstance(value, torch.optim.Optimizer) or hasattr(type(value), "save_model")
    if id(value) in seen or depth > _DEPTH or is_the_job or hasattr(type(value), "fit"):
        return
    seen.add(id(value))
    parts: Iterable[tuple[Any, Any]] = ()
    if isinstance(value, Tensor):
        yield from [(name, value)] if _is_plain(value) else ()
    elif isinstance(value, nn.Module):
        parts = [*value.named_parameters(), *value.named_buffers()]
    elif isinstance(value, list | tuple):
        parts = enumerate(value) if value and isinstance(value[0], Tensor | nn.Module) else ()
    else:
        parts = (value if isinstance(value, dict) else getattr(value, "__dict__", {})).items()
    for key, each in parts:
        yield from _tensors_in(each, f"{name}.{key}", seen, depth + 1)
