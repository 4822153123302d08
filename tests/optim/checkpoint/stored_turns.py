"""The job of the fixtures in `turns-in-flight`, which any release can run.

Its small matrices are stacked from state version 3 on. Its gradients are given, since autograd's
rounding differs between versions. To keep a new version: `python -m` this module with a folder.
"""

import json
import sys
from pathlib import Path

import torch

import actc_torch as actc
from tests.harness import flat, launch

SAVED_AT, STEPS = 11, 20
SHAPES = [(8, 6)] * 12 + [(20, 30), (40,), (9,)]


def run(rank, folder, saves=False):
    """The shared model at the checkpoint, and at the end."""
    torch.manual_seed(0 if saves else 1)
    model, shown = torch.nn.ParameterList(map(torch.randn, SHAPES)), []
    inner = torch.optim.AdamW(model.parameters(), 0.01, weight_decay=0.5)
    optimizer = actc.wrap(inner, model, cycle=4, parts=2, delay=4, compressor="none", overhead=None)
    if not saves:
        actc.load_checkpoint(folder, model, optimizer)
    while True:
        if optimizer.steps == SAVED_AT and saves:
            actc.save_checkpoint(folder, model, optimizer)
        if optimizer.steps in (SAVED_AT, STEPS):
            with optimizer.shared_model(model, latest=False):
                shown.append(flat(model).tolist())
        if optimizer.steps == STEPS:
            return shown
        generator = torch.Generator().manual_seed(100 * rank + optimizer.steps)
        for tensor in model:
            tensor.grad = torch.rand(tensor.shape, generator=generator) - 0.3
        optimizer.step()


if __name__ == "__main__":
    first, _ = launch(run, 2, Path(sys.argv[1]), True)
    Path(sys.argv[1], "expected.json").write_text(json.dumps(first))
