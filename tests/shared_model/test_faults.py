"""What may befall one agent's weights, or its copy of the shared model, in real processes."""

import contextlib
import logging.handlers
from unittest import mock

import pytest
import torch
from torch import nn

import actc_torch as actc
from actc_torch.optim import derived
from actc_torch.optim.agent import methods
from actc_torch.shared_model import replica
from tests.harness import attempt, flat, launch

N = 2
PINNED = {"cycle": 6, "parts": 2, "delay": 2, "overhead": None}
SHAPES = {"a": (60, 50), "b": (40, 30), "c": (70,), "d": (50,)}


def build(shapes=SHAPES, frozen=(), **options):
    torch.manual_seed(0)
    model = nn.ParameterDict({name: torch.randn(shape) for name, shape in shapes.items()})
    groups = [{"params": [p], "name": name} for name, p in model.items()]
    for name in frozen:
        model[name] = nn.Parameter(torch.zeros(SHAPES["b"]), requires_grad=False)
    inner = torch.optim.AdamW(groups, 0.003, weight_decay=0.1)
    return model, actc.wrap(inner, model, timeout=60, **PINNED | options)


def train(model, optimizer, rank, steps, after=lambda: None):
    for _ in range(steps):
        generator = torch.Generator().manual_seed(1000 * rank + optimizer.steps)
        for tensor in (p for p in model.values() if p.requires_grad):
            tensor.grad = tensor.detach() - 3 + torch.randn(tensor.shape, generator=generator)
        optimizer.step()
        with torch.no_grad():
            after()


def look(model, optimizer, latest=False):
    with optimizer.shared_model(model, latest=latest):
        return {name: tensor.detach().clone() for name, tensor in model.items()}


def flip(optimizer, entry, bit):
    with optimizer.communicator._state.shared.replica() as own:
        own.shared.flat[0].view(torch.int32)[entry] ^= 1 << bit


def flipped(rank, folder=None, victim=None, bit=30, steps_after=20):
    """The victim has a flip in every tensor, so it owns some of them."""
    handler = logging.handlers.BufferingHandler(100)
    replica.logger.addHandler(handler)
    model, optimizer = build()
    train(model, optimizer, rank, 40 - steps_after)
    for entry in (5, 3005, 4205, 4275) if rank == victim else ():
        flip(optimizer, entry, bit)
    if folder:
        actc.save_checkpoint(folder, model, optimizer)
        optimizer.close()
        model, optimizer = build()
        actc.load_checkpoint(folder, model, optimizer)
    train(model, optimizer, rank, steps_after)
    shared = flat(look(model, optimizer).values())
    optimizer.gather(), optimizer.close(), replica.logger.removeHandler(handler)
    return shared, flat(model), len(handler.buffer)


def with_denormals(rank, flushes):
    """A resting piece keeps its bits anyway, so the denormals are in one that the steps move."""
    model = nn.ParameterDict({"a": torch.cat([torch.full((1024,), 1e-40), torch.ones(1024)])})
    torch.set_flush_denormal(flushes and rank == 1)
    optimizer = actc.wrap(torch.optim.SGD(model.parameters(), 0.1), model, **PINNED)
    for _ in range(20):
        model["a"].grad = torch.cat([torch.zeros(1024), torch.ones(1024)])
        optimizer.step()
    torch.set_flush_denormal(False)
    found = look(model, optimizer)["a"], optimizer.stats()["bytes_total"]
    optimizer.close()
    return found


def edited(rank, how):
    model, optimizer = build()
    train(model, optimizer, rank, 30)
    model["c"].detach().mul_(1)
    train(model, optimizer, rank, 2)
    if how == "after a switch":
        agent = optimizer.communicator
        with optimizer._tracker._moving():
            methods.switch(agent._state, agent._coordinator.group, {})
    before = look(model, optimizer)
    with torch.no_grad():
        if how == "a layer anew":
            model["b"].normal_(generator=torch.Generator().manual_seed(1))
        elif how != "none":
            model["b"].mul_(1.2 if how == "after a switch" else 2)
    found = {"before": before, "meant": model["b"].detach().clone()}
    found["at once"], found["fetched"] = look(model, optimizer), look(model, optimizer, True)
    train(model, optimizer, rank, 12)
    found |= {
        "later": look(model, optimizer),
        "starts": optimizer.communicator._state.last_start.count,
    }
    optimizer.close()
    return found


def stopped(rank, how, shapes=SHAPES, names=("b", "c")):
    model, optimizer = build(shapes)
    start = look(model, optimizer)
    train(model, optimizer, rank, 30)
    for group in (group for group in optimizer.param_groups if group["name"] in names):
        if how == "rate":
            group["lr"] = 0.0
        else:
            group["params"][0].requires_grad_(False).grad = None
    train(model, optimizer, rank, PINNED["cycle"] + PINNED["delay"])
    delivered = look(model, optimizer)
    train(model, optimizer, rank, 24)
    found = start, delivered, look(model, optimizer), {k: p.detach() for k, p in model.items()}
    optimizer.close()
    return found


def deriving(rank, most_bytes=derived._MOST_BYTES):
    model, optimizer = build(frozen=("average", "constant"))
    with mock.patch.object(derived, "_MOST_BYTES", most_bytes):
        train(model, optimizer, rank, 20, lambda: model["average"].data.lerp_(model["b"], 0.5))
        found = {"own": model["average"].clone(), "fetched": look(model, optimizer, latest=True)}
        found["restored"] = model["average"].clone()
        optimizer.join()
        found["joined"] = look(model, optimizer, latest=True)
    optimizer.close()
    return found


STACKED = {f"m{k:02}": (8, 6) for k in range(40)} | {"c": (70,)}


def stacked(rank, may_stack):
    with contextlib.ExitStack() as stack:
        if not may_stack:
            stack.enter_context(mock.patch("actc_torch.shared_model.fragments._FEWEST_STACKED", 99))
        model, optimizer = build(STACKED, compressor="none", parts=1, mix_moments=False)
        start = flat(model)
        train(model, optimizer, rank, 20)
        slots = len(optimizer.communicator._state.shared.lease.plan.slots)
        found = slots, flat(look(model, optimizer).values()) - start
    optimizer.close()
    return found


FLIPS = {
    "exponent on 0": {"victim": 0},
    "last bit on 1": {"victim": 1, "bit": 0},
    "just before a look": {"victim": 1, "steps_after": 0},
}
EDITS = "doubled", "a layer anew", "after a switch"


def run_all(rank, folder):
    cases = {name: (flipped, options) for name, options in (FLIPS | {"no flip": {}}).items()}
    cases["before a save"] = flipped, {"folder": folder, "victim": 0}
    cases |= {("denormals", on): (with_denormals, {"flushes": on}) for on in (False, True)}
    cases |= {how: (edited, {"how": how}) for how in (*EDITS, "none")}
    cases |= {how: (stopped, {"how": how}) for how in ("rate", "requires_grad")}
    cases["in a stack"] = stopped, {"how": "rate", "shapes": STACKED, "names": ("m07", "c")}
    cases |= {"derived": (deriving, {}), "derived, large": (deriving, {"most_bytes": 100})}
    cases |= {("stacked", on): (stacked, {"may_stack": on}) for on in (False, True)}
    return {name: attempt(case, rank, **options) for name, (case, options) in cases.items()}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    found = launch(run_all, N, tmp_path_factory.mktemp("faults"))
    return {case: [each[case] for each in found] for case in found[0]}


def values(results, case):
    return [each.quiet_value for each in results[case]]


@pytest.mark.parametrize("case", [*FLIPS, "before a save"])
def test_a_flipped_bit_is_logged_and_mended_and_leaves_no_trace(results, case):
    found, clean = values(results, case), values(results, "no flip")
    for (shared, own, _), (clean_shared, clean_own, logged) in zip(found, clean, strict=True):
        assert torch.equal(shared, clean_shared) and torch.equal(own, clean_own) and not logged
    assert sorted(logged > 0 for *_, logged in found) == [False, True]


def test_an_agent_that_flushes_denormals_keeps_the_same_copy_at_no_cost(results):
    (first, _), (second, sent) = values(results, ("denormals", True))
    assert torch.equal(first.view(torch.int32), second.view(torch.int32)) and first[0] > 0
    assert sent < values(results, ("denormals", False))[1][1] + 500


def distance(tensor, other):
    return float((tensor - other).norm() / other.norm())


@pytest.mark.parametrize("how", EDITS)
def test_an_edit_arrives_undistorted_and_with_no_resync(results, how):
    first, second = values(results, how)
    meant = (first["meant"] + second["meant"]) / 2
    assert distance(first["fetched"]["b"], meant) < 1e-6 and first["starts"] == 1
    assert distance(first["later"]["b"], meant) < 0.05
    for when in ("at once", "fetched", "later"):
        assert torch.equal(flat(first[when].values()), flat(second[when].values()))


@pytest.mark.parametrize("how", EDITS[:2])
def test_an_edit_costs_the_other_tensors_nothing(results, how):
    for found, undisturbed in zip(values(results, how), values(results, "none"), strict=True):
        assert torch.equal(flat(found["at once"].values()), flat(found["before"].values()))
        assert all(torch.equal(found["later"][k], undisturbed["later"][k]) for k in "acd")


@pytest.mark.parametrize("case", ["rate", "requires_grad", "in a stack"])
def test_a_tensor_that_takes_no_more_steps_stays_still_once_its_last_are_delivered(results, case):
    still = ("m07", "c") if case == "in a stack" else ("b", "c")
    for start, delivered, end, own in values(results, case):
        for name in start:
            assert torch.equal(end[name], delivered[name]) == (name in still)
            assert distance(delivered[name], start[name]) > 0.03
        assert all(torch.allclose(own[name], end[name], rtol=0, atol=1e-7) for name in still)


def test_derived_frozen_weights_are_the_first_agents_in_a_common_model(results):
    first, second = values(results, "derived")
    assert distance(second["own"], first["own"]) > 1e-4
    for each in (first, second):
        assert torch.equal(each["restored"], each["own"])
        for when in ("fetched", "joined"):
            assert torch.equal(each[when]["average"], first["own"])
            assert torch.equal(flat(each[when].values()), flat(first[when].values()))


def test_large_derived_weights_are_named_in_a_look_and_averaged_by_join(results):
    first, second = results["derived, large"]
    assert not first.warnings and "such as average" in str(second.warnings)
    mean = (first.value["own"] + second.value["own"]) / 2
    assert torch.equal(first.value["joined"]["average"], second.value["joined"]["average"])
    assert distance(first.value["joined"]["average"], mean) < 0.001


def test_small_matrices_move_in_a_stack_as_each_would_alone(results):
    (few, together), (many, alone) = (values(results, ("stacked", on))[0] for on in (True, False))
    assert (few, many) == (2, 41) and distance(together, alone) < 1e-3
