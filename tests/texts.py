"""Real text that needs no download: Python's built-in manual, as bytes."""

from pydoc_data.topics import topics

import torch
import torch.nn.functional as F

CONTEXT = 32

_text = torch.tensor(list("\n".join(topics.values()).encode()))
_windows = _text.unfold(0, CONTEXT + 1, CONTEXT)
_held_out = torch.arange(len(_windows)) % 64 == 0
_order = torch.randperm(int((~_held_out).sum()), generator=torch.Generator().manual_seed(0))
TRAINING, VALIDATION = _windows[~_held_out][_order], _windows[_held_out]


def text_loss(model, rank=None, step=0):
    """On a batch that depends on (rank, step) alone, or else on the validation text."""
    windows = VALIDATION
    if rank is not None:
        generator = torch.Generator().manual_seed(1_000_000 * rank + step)
        windows = TRAINING[torch.randint(len(TRAINING), (8,), generator=generator)]
    return F.cross_entropy(model(windows[:, :-1]).flatten(0, 1), windows[:, 1:].flatten())
