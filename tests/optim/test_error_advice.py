"""What a message tells the user to do works when it is done, in the same processes."""

import contextlib
import copy
import re

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import actc_torch as actc
from tests.harness import ROOT, attempt, flat, launch, spread
from tests.problems import idle, loss_at, small_model, train, untuned, wrapped


def told(words, call, *arguments, **options):
    outcome = attempt(call, *arguments, **options)
    assert words in str(getattr(outcome.outcome, "error", outcome.warnings)), outcome


def build(**options):
    model = small_model()
    return model, untuned(torch.optim.SGD(model.parameters(), lr=0.05), model, **options)


def finish(model, optimizer, rank):
    """The loss after some more training, and the parameters once the agents have settled."""

    def forward(x):
        return model(x.to(model[0].weight.dtype)).float()

    train(forward, optimizer, rank, range(16))
    idle(optimizer, 8)
    return loss_at(forward, 9, 0).item(), flat(model)


def widen(model):
    """In place, as `resize_token_embeddings` does."""
    for tensor, dim in ((model[0].weight, 0), (model[0].bias, 0), (model[2].weight, 1)):
        tensor.data = torch.cat(
            [tensor.data, 0.1 * torch.randn_like(tensor.narrow(dim, 0, 3))], dim
        )
        tensor.grad = None


def changed(change, **options):
    def case(rank, folder):
        model, optimizer = build(**options)
        train(model, optimizer, rank, range(3))
        change(model)
        told("Call resync() on every agent", optimizer.step)
        assert optimizer.steps == 3
        optimizer.resync()
        return finish(model, optimizer, rank)

    return case


def replaced(rank, folder):
    model, optimizer = build()
    train(model, optimizer, rank, range(3))
    model[2] = nn.Linear(16, 1)
    optimizer.param_groups[0]["params"] = list(model.parameters())
    told("Call optimizer.resync()", optimizer.step)
    optimizer.resync()
    return finish(model, optimizer, rank)


def retyped_without_an_optimizer(rank, folder):
    model = small_model()
    communicator = actc.ACTCCommunicator(model.parameters())
    model.double()
    told("Call resync() on every agent", communicator.step)
    communicator.resync()
    inner = torch.optim.SGD(model.parameters(), lr=0.05)
    inner.register_step_post_hook(lambda *_: communicator.step())
    return finish(model, inner, rank)


def inside_averaged(rank, folder):
    model, optimizer = build()
    with optimizer.averaged():
        for call in (optimizer.step, optimizer.resync, optimizer.join):
            told("Leave the with block first", call)
    return finish(model, optimizer, rank)


def mixed_steps(rank, folder):
    (model, optimizer), states = build(), []
    for step in range(3):
        train(model, optimizer, rank, [step])
        states.append(copy.deepcopy(optimizer.state_dict()))
        actc.save_checkpoint(folder, model, optimizer)
    optimizer.load_state_dict(states[rank])
    told("actc.load_checkpoint does that", optimizer.step)
    actc.load_checkpoint(folder, model, optimizer)
    return finish(model, optimizer, rank)


def unsaved_scheduler(rank, folder):
    model, optimizer = build()
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 99)
    actc.save_checkpoint(folder, model, optimizer)
    told("to save_checkpoint too", actc.load_checkpoint, folder, model, optimizer, scheduler)
    told("Use tensors", actc.save_checkpoint, folder, model, optimizer, extra=object())
    actc.save_checkpoint(folder, model, optimizer, scheduler, extra=torch.ones(1))
    actc.load_checkpoint(folder, model, optimizer, scheduler)
    return finish(model, optimizer, rank)


def unreadable(rank, folder):
    model, optimizer = build()
    actc.save_checkpoint(folder / "old", model, optimizer).write_bytes(b"junk")
    optimizer.gather()
    told("move the folder away", actc.load_checkpoint, folder / "old", model, optimizer)
    assert actc.load_checkpoint(folder / "new", model, optimizer) is None
    return finish(model, optimizer, rank)


def closed(rank, folder):
    model, optimizer = build()
    optimizer.close()
    told("Build a new optimizer", optimizer.step)
    return finish(model, untuned(optimizer.optimizer, model), rank)


def lazy(rank, folder):
    torch.manual_seed(0)
    model = nn.Sequential(nn.LazyLinear(16), nn.Tanh(), nn.Linear(16, 1))
    inner = torch.optim.SGD(model.parameters(), lr=0.05)
    told("Run one batch through it first", untuned, inner, model)
    model(torch.zeros(1, 6))
    return finish(model, untuned(inner, model), rank)


def other_options(rank, folder):
    told("Give every agent the same", build, seed=rank)
    return finish(*build(seed=1), rank)


def unsuited_option(rank, folder):
    model = small_model()
    inner = torch.optim.SGD(model.parameters(), lr=0.05)
    inner.owner = model  # so that no copy of it can be tried
    told("Leave out calibrate", untuned, inner, model, calibrate=True)
    return finish(model, untuned(inner, model), rank)


def unstable(rank, folder):
    told('use zeta="auto"', wrapped, small_model(), compressor="randk:0.2", zeta=1)
    model = small_model()
    return finish(model, wrapped(model, compressor="randk:0.2", zeta="auto"), rank)


def another_base(rank, folder):
    model = small_model(rank)
    model[0].requires_grad_(False)
    inner = torch.optim.SGD(model[2].parameters(), lr=0.1)
    with contextlib.closing(untuned(inner)) as optimizer:
        told("actc.wrap(optimizer, model)", optimizer.averaged(model).__enter__)
    return finish(model, untuned(inner, model), rank)


CASES = {
    "bfloat16": changed(lambda model: model.bfloat16()),
    "float64, with overlap": changed(lambda model: model.double(), overlap=True),
    "resized": changed(widen),
    "resized, continuing": changed(widen, on_failure="continue"),
    **{
        case.__name__: case
        for case in (
            replaced, retyped_without_an_optimizer, inside_averaged, mixed_steps, unsaved_scheduler,
            unreadable, closed, lazy, other_options, unsuited_option, unstable, another_base,
        )
    },
}  # fmt: skip


def the_readmes_loop(rank):
    diff = re.search(r"```diff\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    code = "\n".join(line[1:] for line in diff.splitlines() if not line.startswith("-"))
    x, seen = torch.randn(640, 6, generator=torch.Generator().manual_seed(0)), []
    dist.init_process_group("gloo")
    sampler = DistributedSampler(dataset := TensorDataset(x, x[:, :1]))
    names = {"loader": DataLoader(dataset, 32, sampler=sampler), "model": small_model(rank)}
    names |= {"loss_fn": nn.MSELoss(), "evaluate": lambda model: seen.append(flat(model))}
    exec(code, names := names | {"torch": torch})
    return names["optimizer"].steps, seen[0]


def run_all(rank, folder):
    results = {"README": attempt(the_readmes_loop, rank)}  # first: it starts torch.distributed
    return results | {name: attempt(case, rank, folder / name) for name, case in CASES.items()}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_all, 2, tmp_path_factory.mktemp("advice"))


@pytest.mark.parametrize("name", CASES)
def test_after_the_advice_the_agents_learn_and_agree(results, name):
    losses, ends = zip(*(agent[name].quiet_value for agent in results), strict=True)
    assert max(losses) < 0.5 * loss_at(small_model(), 9, 0) and spread(ends) < 0.02


def test_the_readmes_loop_runs_as_shown(results):
    steps, ends = zip(*(agent["README"].quiet_value for agent in results), strict=True)
    assert steps == (10, 10) and spread(ends) < 1e-6
    assert 1e-3 < (ends[0] - flat(small_model(0))).abs().max() < 1e-2
