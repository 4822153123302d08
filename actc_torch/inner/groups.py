"""Scaling the learning rate of single tensors, by splitting an optimizer's parameter groups."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from torch.optim import Optimizer

from ..parameters.kinds import are_ordinary, is_shard

_LISTS = ("params", "param_names")


@contextlib.contextmanager
def scaled_rates(
    optimizer: Optimizer, factors: Mapping[int, float], decays: Mapping[int, float]
) -> Iterator[None]:
    """Inside, each group is split by factor. Both arguments are by the `id` of tensors.

    Scaling the step afterwards would need a copy of the model. Decoupled weight decay is a multiple
    of the rate too. For a tensor in `decays` it is scaled by that number, and not by the factor.
    """
    groups = optimizer.param_groups
    split = [_split(group, factors, decays) for group in groups]
    optimizer.param_groups = [part for parts in split for part in parts]
    try:
        yield
    finally:
        optimizer.param_groups = groups
        for group, parts in zip(groups, split, strict=True):  # some keep their step count there
            kept = (*_LISTS, "lr", "weight_decay")
            group.update({key: value for key, value in parts[0].items() if key not in kept})


def _split(
    group: dict[str, Any], factors: Mapping[int, float], decays: Mapping[int, float]
) -> list[dict[str, Any]]:
    ids = list(map(id, group["params"]))
    # The factor, whether the decay has one of its own, and that one.
    ones = itertools.repeat(1.0)
    columns = map(factors.get, ids, ones), map(decays.__contains__, ids), map(decays.get, ids, ones)
    keys, order = list(zip(*columns, strict=True)), list(range(len(ids)))
    # Shards have factors of their own, and a step may gather them: all must go in one order.
    if are_ordinary(group["params"]) or not any(map(is_shard, group["params"])):
        order.sort(key=keys.__getitem__)
    runs = [(key, list(run)) for key, run in itertools.groupby(order, keys.__getitem__)]
    parts = []
    for (factor, is_decoupled, decay), chosen in runs:
        part = group | {key: [group[key][k] for k in chosen] for key in _LISTS if key in group}
        if factor != 1:
            part["lr"] = group["lr"] * factor
        if is_decoupled and factor != decay:
            part["weight_decay"] = group["weight_decay"] * decay / factor
        parts.append(part)
    return parts or [group]
