"""Packing short examples into one row of a batch, so that little of the batch is padding.

Each example's positions count from 0. Transformers takes such a fall of the positions as a
boundary that attention does not cross, in the models that support it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_ATTENTION_DOUBLES_AT = 4096  # tokens in a row, roughly: the mask is dense, so it is all computed


class Batch(NamedTuple):
    """Rows of tokens. It has `positions` only if some row holds several examples."""

    inputs: Tensor
    targets: Tensor
    positions: Tensor | None = None


def rows_for(lengths: Sequence[int], longest_row: float) -> list[list[int]]:
    """For each row, the places in `lengths` of its examples. It takes the cheapest row count."""
    order, best = sorted(range(len(lengths)), key=lambda k: -lengths[k]), None
    for count in range(len(lengths), 0, -1):
        rows, filled = [list[int]() for _ in range(count)], [0] * count
        for place in order:
            rows[emptiest := filled.index(min(filled))].append(place)
            filled[emptiest] += lengths[place]
        cost = count * max(filled) * (1 + max(filled) / _ATTENTION_DOUBLES_AT)
        if best is None or (cost < best[0] and max(filled) <= longest_row):
            best = cost, rows
    return sorted(best[1]) if best else []


@torch.no_grad()
def keeps_examples_apart(model: Any) -> bool:
    """Whether a packed example gets the logits that it gets alone. It tries the model itself.

    A recurrent layer does not, nor one that takes no positions.
    """
    vocabulary, was_training = model.get_input_embeddings().num_embeddings, model.training
    second = [k % vocabulary for k in (31, 7, 19, 3)]

    def logits_behind(first: list[int]) -> Tensor:
        tokens = torch.tensor([first + second], device=model.device) % vocabulary
        positions = torch.tensor([[*range(len(first)), *range(len(second))]], device=model.device)
        found = model(input_ids=tokens, position_ids=positions, use_cache=False).logits
        return found[0, len(first) :].float()

    try:
        model.eval()
        alone, one, other = map(logits_behind, ([], [5, 11, 23], [2, 29, 13]))
    except (TypeError, ValueError, RuntimeError, IndexError):
        return False
    finally:
        model.train(was_training)
    # Other shapes take other kernels, which round otherwise. Equal shapes do not.
    rounding = 8 * torch.finfo(model.dtype).eps + 1e-4
    return bool(
        (one - other).norm() <= 1e-5 * alone.norm()
        and (one - alone).norm() <= rounding * alone.norm()
    )
