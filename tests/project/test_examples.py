"""Each example learns, on two agents."""

import contextlib
import functools
import io
import os
import re
import runpy
import sys

import pytest
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import actc_torch as actc
from actc_torch import integrations
from tests.harness import ROOT
from tests.integrations.runs import UNTUNED, launch

# Guessing gives 2.30 on digits. On the text, byte frequencies alone give 3.2.
LOSSES = {"plain_loop": 0.3, "language_model": 2.6, "with_lightning": 0.3, "with_accelerate": 0.3}
LOSSES["with_transformers"] = 3.1


def run_example(rank, name, folder):
    os.chdir(folder)
    actc.wrap = functools.partial(actc.wrap, **UNTUNED)
    for kind in integrations.__all__:
        untuned = functools.partial(getattr(integrations, kind), actc_options=UNTUNED)
        setattr(integrations, kind, untuned)
    sys.path.insert(0, str(ROOT / "examples"))
    reduced, all_reduce = [0], dist.all_reduce
    dist.all_reduce = lambda tensor, *a, **k: (
        reduced.append(tensor.numel()) or all_reduce(tensor, *a, **k)
    )
    DistributedDataParallel.__init__ = None  # wrapping the model would now fail
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return printed.getvalue(), max(reduced)


@pytest.mark.parametrize("name", LOSSES)
def test_it_learns_and_its_agents_agree_with_no_all_reduce(name, tmp_path):
    printed, largest_reduction = launch(run_example, 2, name, tmp_path)[0]
    loss, distance = re.search(r"test loss (\S+), 2 agents within (\S+)", printed).groups()
    assert float(loss) < LOSSES[name] and float(distance) < 0.01 and largest_reduction <= 1


def test_the_sharded_example_learns(tmp_path):
    printed, _ = launch(run_example, 4, "with_fsdp2", tmp_path)[0]
    assert float(re.search(r"test loss (\S+), 2 agents", printed)[1]) < 0.3
