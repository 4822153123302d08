"""A loop in nanoGPT's style converts with two changed lines."""

import difflib
from pathlib import Path

import pytest
import torch

from actc_torch.training.gpt import GPT, GPTSize
from tests.commands import run
from tests.harness import side_by_side
from tests.texts import CONTEXT, text_loss

ORIGINAL = Path(__file__).with_name("nanogpt_style.py").read_text()


def converted(options):
    return ORIGINAL.replace(
        "from torch.nn.parallel import DistributedDataParallel as DDP\n",
        "from actc_torch import DistributedDataParallel as DDP, wrap\n",
    ).replace("raw_model = ", f"optimizer = wrap(optimizer, model{options})\nraw_model = ")


SCRIPTS = {"DDP": ORIGINAL, "wrap": converted(""), "slow link": converted(", bit_budget=0.5")}


def train(folder, script):
    (folder / "train.py").write_text(script)
    run("torchrun", "--standalone", "--nproc-per-node", 2, folder / "train.py", folder)
    return torch.load(folder / "checkpoint.pt", weights_only=True)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    scenarios = {name: (train, script) for name, script in SCRIPTS.items()}
    return side_by_side(scenarios, tmp_path_factory.mktemp("nanogpt"))


def test_two_lines_change():
    changes = difflib.ndiff(ORIGINAL.splitlines(), SCRIPTS["wrap"].splitlines())
    assert sorted(line[0] for line in changes if line[0] in "+-") == ["+", "+", "-"]


def loss_of(checkpoint):
    model = GPT(GPTSize(width=32, layers=1, heads=2, context=CONTEXT))
    model.load_state_dict({k.removeprefix("_orig_mod."): v for k, v in checkpoint["model"].items()})
    return text_loss(model.eval()).item()


def test_it_saves_the_shared_model_that_it_evaluated(tmp_path):
    ours = train(tmp_path, SCRIPTS["slow link"].replace("RATE = 200,", "RATE = 24,"))
    assert loss_of(ours) == pytest.approx(ours["loss"], rel=1e-5) and ours["loss"] < 5


@pytest.mark.quality
@pytest.mark.parametrize("name", ["wrap", "slow link"])
def test_it_reaches_ddps_loss(saved, name):
    """Our DistributedDataParallel evaluates inside `shared_model()`."""
    ours = saved[name].value
    assert ours["loss"] < 1.02 * saved["DDP"].value["loss"]
    assert loss_of(ours) == pytest.approx(ours["loss"], rel=1e-5)
