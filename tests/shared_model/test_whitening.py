"""The whitened outer step, and the memories of Adam's moments."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import actc_torch as actc
from actc_torch.shared_model import precision
from actc_torch.shared_model.fragments import Fragment, Piece
from actc_torch.shared_model.orthogonalising import orthogonalise
from actc_torch.shared_model.whitening import count_factors, probes_of, whiten
from experiments import stand_in
from experiments.simulator import Simulation
from tests.harness import flat, launch
from tests.problems import Lion

CPU = torch.device("cpu")
FIXTURES = Path(__file__).parents[1] / "fixtures"
#: For each stored state, what `build` had. The first has 32-bit factors. The second has 32-bit
#: residuals, and no means of the second moment. Lion's first has no sizes of the gradients.
STORED = {
    "whitened-state-5": (),
    "adamax-state-5": (torch.optim.Adamax, "eden:1"),
    "whitened-state-6": (torch.optim.Adamax, "eden:1"),
    "lion-state-6": (Lion, "eden:1"),
    "lion-state-7": (Lion, "eden:1"),
}


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def count(rows, columns):
    piece = Piece(0, range(rows), range(columns))
    return count_factors(Fragment((piece,), rows, columns, True, False))


def inverse(turns):
    """f of the factor of these blocks' rows, as docs/shared-model.md has it."""
    factor = 0
    for probes in turns:
        gram = sum(z @ z.T for z in probes)
        factor = 0.9 * factor + gram / gram.trace() * len(gram)
    n, eye = sum(0.9**k for k in range(len(turns))), np.eye(len(factor))
    return np.linalg.inv(factor / n + (0.15 + 1 / n**2) * eye) + 0.15 * eye


@pytest.mark.parametrize(("shape", "blocks"), [((40, 100), 1), ((300, 40), 2), ((40, 300), 2)])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_it_follows_its_equations(shape, blocks, scale):
    x, factors, turns = noise(*shape), torch.zeros(count(*shape)), noise(3, 2, *shape, seed=1)
    for probes in turns:
        before, given = factors.clone(), factors
        move, factors = whiten(scale * x, scale * probes, given, CPU)
        assert torch.equal(given, before)
    x, turns, move = (
        (each if shape[0] > shape[1] else each.mT).double().numpy() for each in (x, turns, move)
    )
    parts = zip(np.split(x, blocks), np.split(turns, blocks, 2), strict=True)
    expected = np.vstack([inverse(probes) @ rows for rows, probes in parts])
    expected = expected @ inverse(turns.swapaxes(2, 3))
    expected *= (x**2).sum() / (expected * x).sum()
    np.testing.assert_allclose(move / scale, expected, atol=1e-3)


def test_products_in_bfloat16_and_factors_in_float16_give_nearly_the_same_step(monkeypatch):
    x, turns, moves = noise(200, 200), noise(3, 2, 200, 200, seed=1), []
    for has_bfloat16, dtype in (False, torch.float32), (True, precision.FACTORS):
        monkeypatch.setattr(precision, "_HAS_BFLOAT16", has_bfloat16)
        factors = torch.zeros(count(200, 200), dtype=dtype)
        for probes in turns * (1 + 30 * torch.eye(200)[0]):
            move, factors = whiten(x, probes, factors, CPU)
        moves.append(move)
    assert factors.dtype == dtype and 0 < torch.dist(*moves) < 0.03 * move.norm()


def test_a_factor_that_rounding_has_made_indefinite_is_damped_more():
    factor = 10 * torch.eye(40)
    factor[0, 1] = factor[1, 0] = 16
    move = whiten(x := noise(40, 40), [x], factor.view(-1).repeat(2), CPU)[0]
    assert torch.cosine_similarity(move.view(-1), x.view(-1), 0) > 0.8


def test_the_direction_in_which_agents_differ_is_damped_and_no_other_blows_up():
    x, factors, sharp = noise(64, 64), torch.zeros(count(64, 64)), torch.eye(64)[0]
    x[0] *= 30
    for seed in range(1, 20):
        z = noise(64, 64, seed=seed) * (1 + 30 * sharp[:, None])
        move, factors = whiten(x, [z], factors, CPU)
    assert move[0].norm() / move[1:].norm() < x[0].norm() / x[1:].norm() / 3
    assert move.norm() < 2 * x.norm()
    assert float((move * x).sum()) == pytest.approx(float(x.square().sum()), rel=1e-4)


def test_while_a_block_has_never_changed_the_step_is_orthogonalised():
    x = torch.cat([noise(150, 40), torch.zeros(150, 40)])
    move, factors = whiten(x, [x], torch.zeros(count(300, 40)), CPU)
    assert torch.equal(move, orthogonalise(x, CPU)) and factors.isfinite().all()


@pytest.mark.parametrize(("agents", "groups"), [(1, 0), (2, 1), (5, 1), (8, 2), (16, 4), (33, 4)])
def test_the_spreads_probes_cancel_the_mean_and_have_every_agent_in_time(agents, groups):
    changes = torch.eye(agents) + 7
    turns = [probes_of(changes.mean(0), list(changes), seed) for seed in range(20)]
    probes = torch.stack([torch.stack([each.clone() for each in turn]) for turn in turns])
    means, spreads = probes.split([1, groups], 1)
    assert torch.equal(means[0, 0], 2 * changes.mean(0)) and not spreads.sum(2).any()
    assert spreads.abs().sum(1).amax(0).eq(agents > 1).all()


def test_factors_take_few_copies_of_a_matrix_and_a_thin_one_has_none():
    assert count(768, 3072) == 5 * 768**2 and count(96, 384) == 96**2 + 384**2
    assert count(8, 2048) == 0 and count(32, 4096) < 4.1 * 32 * 4096


def test_the_products_may_run_on_a_device():
    arguments = noise(300, 40), noise(2, 300, 40, seed=1), torch.zeros(count(300, 40))
    with stand_in.standing_in(True):
        found = whiten(*arguments, stand_in.AWAY)
    torch.testing.assert_close(found, whiten(*arguments, CPU))


@pytest.mark.parametrize(
    ("agents", "cycle", "given", "used"),
    [
        (4, 4, (0.9, 0.95), (0.6, 0.95)),
        (4, 20, (0.9, 0.95), (0.6667, 0.95)),
        (4, 100, (0.9, 0.95), (0.9, 0.95)),
        (8, 4, (0.0, 0.9), (0.0, 0.95)),
        (16, 20, (0.9, 0.95), (0.8333, 0.9875)),
        (16, 20, (0.5, 0.999), (0.5, 0.999)),
    ],
)
def test_adams_memories_follow_the_cycle_and_the_agents(agents, cycle, given, used):
    models = [nn.ParameterList([torch.zeros(3)]) for _ in range(agents)]
    optimizers = [torch.optim.AdamW(each.parameters(), betas=given) for each in models]
    job = Simulation(models, optimizers, cycle=cycle)
    for model in models:
        model[0].grad = torch.ones(3)
    job.step()
    (state,), (group,) = optimizers[0].state.values(), optimizers[0].param_groups
    decays = [1 - float(state[key][0]) for key in ("exp_avg", "exp_avg_sq")]
    assert decays == pytest.approx(used, abs=1e-5) and group["betas"] == given


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.Adamax])
def test_agents_whose_moments_are_no_outer_product_follow_their_mean_gradient(kind):
    """On half of the entries, one agent pulls weakly against the other. All means are alike."""
    is_black = (torch.arange(8)[:, None] + torch.arange(8)) % 2 == 0
    models = [nn.Embedding.from_pretrained(torch.zeros(8, 8), freeze=False) for _ in range(2)]
    optimizers = [kind(each.parameters(), 0.01) for each in models]
    job = Simulation(models, optimizers, cycle=4, compressor="none")
    for _ in range(40):
        for model, mask in zip(models, (is_black, ~is_black), strict=True):
            model.weight.grad = torch.where(mask, 5.0, -1.0)
        job.step()
    assert job.shared_model().weight.max() < -0.1  # the agents' own steps would cancel


@pytest.mark.parametrize("kind", [torch.optim.Adafactor, Lion])
def test_an_agent_that_rarely_uses_a_row_does_not_outvote_the_other(kind):
    is_even = (torch.arange(8) % 2 == 0)[:, None].expand(8, 8)
    models = [nn.Embedding.from_pretrained(torch.ones(8, 8), freeze=False) for _ in range(2)]
    optimizers = [kind(each.parameters(), 0.01) for each in models]
    job = Simulation(models, optimizers, cycle=4, compressor="none")
    for _ in range(100):
        for model, mask in zip(models, (is_even, ~is_even), strict=True):
            model.weight.grad = torch.where(mask, 5.0, -1.0)
        job.step()
    assert job.shared_model().weight.max() < 0.8


def build(kind=torch.optim.AdamW, compressor="none"):
    model = nn.ParameterList([noise(32, 32)])
    inner = kind(model.parameters(), 0.01)
    return model, actc.wrap(inner, model, cycle=2, delay=1, compressor=compressor, overhead=None)


def go_on(model, optimizer, steps):
    while optimizer.steps < steps:
        model[0].grad = noise(32, 32, seed=100 * optimizer.rank + optimizer.steps) + 0.3
        optimizer.step()
    with optimizer.shared_model(model, latest=False):
        return flat(model)


def keep_fixture(rank, name):
    """To keep a new version: launch this on 2 agents."""
    go_on(*(job := build(*STORED[name])), 8)
    actc.save_checkpoint(FIXTURES / name, *job)
    end = go_on(*job, 12)
    if rank == 0:
        (FIXTURES / name / "expected.json").write_text(json.dumps(end.tolist()[:64]))


def resume(rank):
    model, optimizer = job = build()
    go_on(*job, 7)
    weights, state = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    ends = [go_on(*job, 12)]
    old = state["actc"] | {"version": 3, "buffers": list(state["actc"]["buffers"])}
    if rank == 0:  # the only owner
        del old["buffers"][-2]
    for saved in (state, state | {"actc": old}):
        model, optimizer = job = build()
        model.load_state_dict(weights)
        optimizer.load_state_dict(copy.deepcopy(saved))
        ends.append(go_on(*job, 12))
    for name, built in STORED.items():
        actc.load_checkpoint(FIXTURES / name, *(job := build(*built)))
        ends.append(go_on(*job, 12))
    return ends


def test_a_resume_keeps_the_factors_and_older_states_go_on():
    expected = [json.loads((FIXTURES / name / "expected.json").read_text()) for name in STORED]
    for whole, resumed, older, *stored in launch(resume, 2):
        assert torch.equal(resumed, whole)
        assert 0 < (older - whole).norm() < (whole - flat([noise(32, 32)])).norm()
        tolerances = 1e-4, 0.03, 1e-4, 0.03, 1e-4  # wider where the agents are now weighed
        for found, wanted, tolerance in zip(stored, expected, tolerances, strict=True):
            assert found.tolist()[:64] == pytest.approx(wanted, abs=tolerance)
