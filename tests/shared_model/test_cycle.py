"""The shared-model recursion in a training loop: budgets, resuming, ends, precisions, faults."""

import copy
import logging
import logging.handlers
import sys
import threading
from unittest import mock

import pytest
import torch

import actc_torch as actc
from actc_torch.cluster import notices
from experiments.processes import bytes_written
from experiments.simulator import Simulation
from tests.harness import attempt, flat, launch, outcomes, spread, wait_until
from tests.problems import Lion
from tests.shared_model.words import Net, loss_at, score, train
from tests.transport.agents import group_of

N, STEPS = 3, 54
PINNED = {"cycle": 6, "parts": 3, "delay": 3, "overhead": None}
RING = actc.Topology([[0.5, 0, 0.5], [0.5, 0.5, 0], [0, 0.5, 0.5]])
OPTIMIZERS = {
    "SGD": lambda ps: torch.optim.SGD(ps, 0.05, momentum=0.9),
    "AdamW": lambda ps: torch.optim.AdamW(ps, 0.005, weight_decay=0.1),
    "Lion": lambda ps: Lion(ps, 0.001, weight_decay=0.1),
    "Adafactor": lambda ps: torch.optim.Adafactor(ps, 0.02),
    "Rprop": lambda ps: torch.optim.Rprop(ps, 0.001, step_sizes=(1e-4, 0.003)),
}


def build(kind="AdamW", dtype=torch.float32, **options):
    model = Net(dtype)
    return model, actc.wrap(OPTIMIZERS[kind](model.parameters()), model, timeout=60, **options)


def shared(model, optimizer, latest=True):
    with optimizer.shared_model(model, latest=latest):
        return flat(model)


def learns(rank, kind="AdamW", dtype=torch.float32, steps=STEPS, **options):
    model, optimizer = build(kind, dtype, **options)
    train(model, optimizer, rank, range(steps))
    own = flat(model)
    with optimizer.shared_model(model):
        result = {"shared": flat(model), "loss": score(model), "options": vars(optimizer.options)}
    optimizer.close()
    return result | {"own": own, "restored": flat(model)}


def traffic(rank, **options):
    """Bits per parameter and step, as the kernel counts them, over whole cycles."""
    model, optimizer = build(**options)
    train(model, optimizer, rank, range(1))
    steps = 4 * max(optimizer.options.cycle, optimizer.options.local_steps, optimizer.options.parts)
    written, sent = bytes_written(), optimizer.stats()["bytes_sent"]
    train(model, optimizer, rank, range(steps))
    if optimizer.options.cycle:
        optimizer.communicator._state.method.quieten()
    sent = optimizer.stats()["bytes_sent"] - sent
    wait_until(lambda: bytes_written() - written > sent, 30)  # other threads write the last letters
    counts = bytes_written() - written, sent
    optimizer.close()
    return *(8 * n / steps / len(flat(model)) for n in counts), optimizer.options.cycle


def resumed(rank, folder, at, **options):
    model, optimizer = build(**options)
    train(model, optimizer, rank, range(at))
    actc.save_checkpoint(folder, model, optimizer)
    saved = shared(model, optimizer)
    train(model, optimizer, rank, range(at, at + 14))
    again, other = build(**options)
    actc.load_checkpoint(folder, again, other)
    loaded = shared(again, other)
    train(again, other, rank, range(at, at + 14))
    ends = [(flat(m), shared(m, o)) for m, o in ((model, optimizer), (again, other))]
    optimizer.close(), other.close()
    return (saved, loaded), *zip(*ends, strict=True)


def resumed_otherwise(rank, folder):
    """With another cycle, and with rank 2's file gone. Returns the bytes of the first step too."""
    model, optimizer = build(**PINNED)
    train(model, optimizer, rank, range(20))
    path, saved = actc.save_checkpoint(folder, model, optimizer), shared(model, optimizer, False)
    if rank == 2:
        path.unlink()
    optimizer.gather()
    again, other = build(cycle=8, overhead=None)
    with pytest.warns(RuntimeWarning):
        actc.load_checkpoint(folder, again, other)
    written = other.communicator._coordinator.group.meter.bytes
    train(again, other, rank, range(1))
    sent = other.communicator._coordinator.group.meter.bytes - written
    result = saved, shared(again, other, False), sent
    optimizer.close(), other.close()
    return result


def announced(rank):
    """What the first agent logs of a start from other weights, of an average and of a resync."""
    handler, logger = logging.handlers.BufferingHandler(100), logging.getLogger(notices.__name__)
    with mock.patch.multiple(notices, _LARGE=1000, _LONG=0):
        logger.addHandler(handler), logger.setLevel(logging.INFO)
        model = Net()
        model.body[0].weight.data += rank
        optimizer = actc.wrap(OPTIMIZERS["SGD"](model.parameters()), model, **PINNED)
        train(model, optimizer, rank, range(2))
        with optimizer.averaged(model):
            pass
        optimizer.resync()
        optimizer.close()
    return [record.getMessage() for record in handler.buffer]


def looked_at_alone(rank):
    """Rank 1 alone evaluates and saves, at every point of the cycle."""
    model, optimizer = build(**PINNED)
    for step in range(STEPS):
        train(model, optimizer, rank, [step])
        if rank == 1 and step % 7 == 0:
            before = optimizer.stats()["bytes_total"]
            with optimizer.shared_model(model, latest=False):
                refusals = [attempt(optimizer.step), attempt(optimizer.averaged().__enter__)]
            optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
            assert optimizer.stats()["bytes_total"] == before
    optimizer.close()
    return flat(model), refusals if rank == 1 else None


def averaged(rank):
    model, optimizer = build(**PINNED)
    train(model, optimizer, rank, range(20))
    own = flat(model)
    with optimizer.averaged(model):
        mean = flat(model)
    with optimizer.averaged(model, keep=True):
        pass
    kept = shared(model, optimizer)
    train(model, optimizer, rank, range(20, 40))
    result = own, mean, kept, shared(model, optimizer)
    optimizer.close()
    return result


def uneven(rank):
    model, optimizer = build(**PINNED)
    train(model, optimizer, rank, range(10 + 17 * rank))
    optimizer.join()
    with optimizer.averaged(model):
        result = optimizer.communicator.position[1], flat(model)
    optimizer.close()
    return result


def stopped(rank):
    model, optimizer = build(cycle=8, delay=2, ownership=[1, 0, 0])
    while not optimizer.should_stop and optimizer.steps < 100:
        train(model, optimizer, rank, [optimizer.steps])
        if (rank, optimizer.steps) == (2, 9):
            optimizer.request_stop()
    optimizer.close()
    return optimizer.steps


def loaded_in_mid_run(rank):
    model, optimizer = build(**PINNED)
    train(model, optimizer, rank, range(20))
    other = {name: torch.full_like(p, 0.25).cumsum(0) for name, p in model.state_dict().items()}
    model.load_state_dict(other)
    loaded = flat(model)
    for group in optimizer.param_groups:
        group["lr"] = 0.0
    train(model, optimizer, rank, range(20))
    result = loaded, flat(model), shared(model, optimizer)
    optimizer.close()
    return result


def two_optimizers(rank):
    model = Net()
    matrices = [model.body[0].weight, model.body[2].weight]
    rest = [p for p in model.parameters() if all(p is not m for m in matrices)]
    inners = torch.optim.Muon(matrices, 0.02), torch.optim.AdamW(rest, 0.005)
    optimizers = [actc.wrap(inner, model, bit_budget=0.5) for inner in inners]
    train(model, optimizers, rank, range(STEPS))
    with optimizers[0].shared_model(model):
        result = {"shared": flat(model), "loss": score(model)}
    for optimizer in optimizers:
        optimizer.close()
    return result


def with_a_scaler(rank):
    model, optimizer = build(**PINNED)
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**10)
    for step in range(STEPS):
        model.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            loss = loss_at(model, 1 + 10_000 * rank + step)
        scaler.scale(loss * (torch.inf if (rank, step) == (1, 7) else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
    with optimizer.shared_model(model):
        result = {"shared": flat(model), "loss": score(model)}
    optimizer.close()
    return result


def schedule_free(rank):
    import schedulefree

    model = Net()
    inner = schedulefree.AdamWScheduleFree(model.parameters(), 0.01)
    optimizer = actc.wrap(inner, model, **PINNED)
    optimizer.train()
    train(model, optimizer, rank, range(STEPS))
    before = flat([*model.parameters(), *(state["z"] for state in inner.state.values())])
    with optimizer.shared_model(model):
        result = {"shared": flat(model)}
        optimizer.eval()
        result["loss"] = score(model)
        optimizer.train()
    after = flat([*model.parameters(), *(state["z"] for state in inner.state.values())])
    optimizer.close()
    return result | {"own": before, "restored": after}


BUDGETS = {
    "0.1": {"bit_budget": 0.1},
    "0.6": {"bit_budget": 0.6},
    "2": {"bit_budget": 2},
    "given compressor": {"bit_budget": 0.6, "compressor": "qsgd:4"},
    "given ownership": {"bit_budget": 0.3, "ownership": [0, 1, 3]},
    "ample": {"bit_budget": 5},
    "ring": {"bit_budget": 0.5, "topology": RING},
    "given feedback": {"bit_budget": 0.5, "feedback_form": "residual"},
}


def run_all(rank, folder):
    steps = dict.fromkeys(OPTIMIZERS, STEPS) | {"SGD": 120}
    results = {
        name: attempt(learns, rank, name, steps=steps[name], **PINNED) for name in OPTIMIZERS
    }
    for dtype in (torch.bfloat16, torch.float64):
        results[str(dtype)] = attempt(learns, rank, "AdamW", dtype, **PINNED)
    for name in ("budget", "budget again"):
        results[name] = attempt(learns, rank, bit_budget=0.3)
    results["local start"] = attempt(learns, rank, init="local", **PINNED)
    for name, options in BUDGETS.items() if sys.platform == "linux" else ():
        results[name] = attempt(traffic, rank, **options)
    results["resumed"] = attempt(resumed, rank, folder / "turns", 20, **PINNED)
    results["resumed, budget"] = attempt(resumed, rank, folder / "budget", 21, bit_budget=0.2)
    options = {"dtype": torch.bfloat16, "cycle": 4, "delay": 4}
    results["resumed, bfloat16"] = attempt(resumed, rank, folder / "half", 9, **options)
    results["resumed, Lion"] = attempt(resumed, rank, folder / "lion", 20, kind="Lion", **PINNED)
    results["resumed otherwise"] = attempt(resumed_otherwise, rank, folder / "other")
    for case in (
        looked_at_alone, averaged, uneven, stopped, loaded_in_mid_run, two_optimizers,
        with_a_scaler, schedule_free, announced,
    ):  # fmt: skip
        results[case.__name__] = attempt(case, rank)
    results["too little"] = attempt(build, bit_budget=0.1, local_steps=1, compressor="eden:2")
    results["threads"] = [t.name for t in threading.enumerate() if t.name == "actc-turns"]
    return results


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_all, N, tmp_path_factory.mktemp("cycle"))


def values(results, case):
    return [each[case].quiet_value for each in results]


@pytest.mark.parametrize(
    "case",
    [
        *OPTIMIZERS, "torch.bfloat16", "torch.float64", "budget", "local start", "two_optimizers",
        "with_a_scaler", "schedule_free",
    ],
)  # fmt: skip
def test_the_agents_learn_one_shared_model(results, case):
    first, *others = found = values(results, case)
    assert all(torch.equal(each["shared"], first["shared"]) for each in others)
    assert first["loss"] < 0.25 * score(Net())
    assert all(torch.equal(each["own"], each["restored"]) for each in found if "own" in each)


def test_the_simulator_gives_the_bits_of_real_agents(results):
    models = [Net() for _ in range(N)]
    optimizers = [OPTIMIZERS["AdamW"](model.parameters()) for model in models]
    job = Simulation(models, optimizers, bit_budget=0.3)
    for step in range(STEPS):
        for rank, model in enumerate(models):
            train(model, [], rank, [step])
        job.step()
    for model, real in zip(models, values(results, "budget"), strict=True):
        assert torch.equal(flat(model), real["own"])


def test_a_run_with_a_budget_is_reproducible(results):
    for first, second in zip(
        values(results, "budget"), values(results, "budget again"), strict=True
    ):
        assert torch.equal(first["own"], second["own"]) and first["options"]["overhead"] is None


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's count of bytes written")
@pytest.mark.parametrize("case", BUDGETS)
def test_no_agent_sends_more_than_its_budget(results, case):
    written, reported, cycles = zip(*values(results, case), strict=True)
    budget = BUDGETS[case]["bit_budget"]
    assert (0.3 if case == "2" else 0.6) * budget < max(written) <= budget
    assert all(0.5 * w < r < w for w, r in zip(written, reported, strict=True))
    assert bool(cycles[0]) == (case not in ("ample", "ring", "given feedback"))


def test_a_budget_that_the_given_options_cannot_meet_is_refused(results):
    for each in results:
        each["too little"].failed(ValueError, "bit_budget=0.1", "Raise the budget")


@pytest.mark.parametrize(
    "case", ["resumed", "resumed, budget", "resumed, bfloat16", "resumed, Lion"]
)
def test_a_resume_is_exact_with_turns_in_flight(results, case):
    for pairs in values(results, case):
        assert all(torch.equal(*pair) for pair in pairs)


def test_a_resume_with_other_options_or_files_goes_on_from_the_shared_model(results):
    for saved, found, sent in values(results, "resumed otherwise"):
        assert torch.equal(saved, found) and sent < 0.1 * 4 * len(saved)


def test_an_uncompressed_transfer_is_announced_with_its_size_and_time(results):
    (start, average, resync), *others = values(results, "announced")
    assert "copying the weights of agent 0 for the start sends 49 kB" in start
    assert "averaged() sends 144 kB" in average and "shared_model() sends nothing" in average
    assert "resync() sends 144 kB" in resync and "That takes about" in resync and not any(others)


def test_one_agent_may_look_at_the_shared_model_alone(results):
    found = values(results, "looked_at_alone")
    for (own, _), undisturbed in zip(found, values(results, "AdamW"), strict=True):
        assert torch.equal(own, undisturbed["own"])
    for refusal in found[1][1]:
        refusal.failed(actc.ACTCError, "inside shared_model()")


def test_averaged_is_still_the_mean_of_the_agents_own_weights(results):
    own, mean, kept, later = zip(*values(results, "averaged"), strict=True)
    assert spread(own) > 1e-3 and torch.allclose(mean[0], torch.stack(own).mean(0), atol=1e-6)
    assert torch.equal(kept[0], mean[0]) and spread(later) < 1e-12


def test_agents_with_unequal_data_end_together(results):
    rounds, means = zip(*values(results, "uneven"), strict=True)
    assert len(set(rounds)) == 1 and 44 < rounds[0] < 56 and spread(means) < 1e-12


def test_a_stop_request_reaches_agents_that_own_nothing(results):
    steps = values(results, "stopped")
    assert len(set(steps)) == 1 and 9 < steps[0] <= 20


def test_weights_loaded_in_mid_run_never_pass_through_the_quantizer(results):
    for loaded, own, common in values(results, "loaded_in_mid_run"):
        assert torch.equal(own, loaded) and torch.equal(common, loaded)


def test_closing_ends_the_background_thread(results):
    assert [each["threads"] for each in results] == [[]] * N


def with_a_fault(rank, fault):
    model, optimizer = build(**PINNED)
    train(model, optimizer, rank, range(7))
    if fault == "NaN on all":
        model.body[0].weight.register_hook(lambda grad: grad * torch.nan)
    if rank == 1 and fault == "short message":
        mailbox = group_of(optimizer).mailbox
        send = mailbox.send
        mailbox.send = lambda peer, letter: send(peer, letter[:-9])
    train(model, optimizer, rank, range(7, 40))


@pytest.mark.parametrize(
    ("fault", "error", "source"),
    [("NaN on all", actc.NonFiniteError, "agent"), ("short message", actc.MessageError, "agent 1")],
)
def test_a_fault_in_the_background_stops_every_agent_and_names_its_source(fault, error, source):
    for failure in outcomes(with_a_fault, N, fault):
        assert failure.matches(error, source)
