"""Rounds that send a part of the model and apply it late, against their equations in NumPy."""

import copy
import math

import numpy as np
import pytest
import torch

import actc_torch as actc
from actc_torch.compression.randomness import message_seed
from actc_torch.parameters import layout
from tests.harness import attempt, flat, launch, spread
from tests.problems import small_model, train

N, M, LR, SEED, STEPS = 3, 700, 0.05, 5, 18
SLOPES = np.random.default_rng(0).normal(size=(N, 20_000))
TARGETS = SLOPES[:, :M]
FORM = {"topology": "complete", "error_feedback": True, "feedback_form": "residual", "timeout": 60}
CASES = [
    {"compressor": compressor, "parts": parts, "delay": delay, "local_steps": steps, "dtype": dtype}
    for compressor in ("none", "qsgd:8", ["eden:0.5", "eden:1", "eden:2"])
    for parts, delay, steps in ((1, 1, 1), (3, 0, 1), (4, 1, 1), (2, 5, 1), (3, 1, 2))
    for dtype in (torch.float32, torch.float64)
    if dtype is torch.float32 or compressor == "none" or parts == 4
]


def oracle(compressor, parts, delay, local_steps, dtype, zeta):
    specs = compressor if isinstance(compressor, list) else [compressor] * N
    codecs = [actc.make_compressor(spec, fused=False) for spec in specs]
    w, residual, guess, unsent = np.zeros((4, N, M))
    length, lead, wire, path = math.ceil(M / parts), np.zeros(M), {}, []
    trust, zeta = 1 if (parts + delay) * local_steps <= 3 else 0.75, zeta / (1 + delay // parts)

    def run_of(round_):
        return slice(round_ % parts * length, (round_ % parts + 1) * length)

    for step in range(1, STEPS + 1):
        change = -LR * (w - TARGETS)
        w, unsent, lead = w + change + guess, unsent + change, lead + 1
        if step % local_steps:
            path.append(w.copy())
            continue
        part, late = run_of(round_ := step // local_steps), delay * local_steps
        inputs = torch.from_numpy(unsent[:, part] + zeta * residual[:, part])
        seeds = [message_seed(SEED, k * ("eden" not in specs[k]), round_) for k in range(N)]
        coded = [codecs[k].roundtrip(inputs[k], seeds[k]).numpy() for k in range(N)]
        wire[round_], unsent[:, part] = (unsent[:, part].copy(), np.array(coded)), 0
        if round_ > delay:
            (sent, coded), part = wire.pop(round_ - delay), run_of(round_ - delay)
            move = coded.mean(0) - sent
            renewed = trust * move / np.maximum(lead[part] - late, 1)
            w[:, part] += move - lead[part] * guess[:, part] + late * renewed
            residual[:, part] += sent - coded
            guess[:, part], lead[part] = renewed, late
        path.append(w.copy())
    return np.array(path)


def follow(rank, dtype, **options):
    tensors = [part.clone().requires_grad_() for part in torch.zeros(M, dtype=dtype).split(301)]
    optimizer = actc.ACTCOptimizer(torch.optim.SGD(tensors, LR), seed=SEED, **FORM, **options)
    path = []
    for _ in range(STEPS):
        for tensor, target in zip(tensors, torch.tensor(TARGETS[rank]).split(301), strict=True):
            tensor.grad = (tensor.detach() - target).to(dtype)
        optimizer.step()
        path.append(flat(tensors))
    return torch.stack(path).numpy(), optimizer.zeta


def under_constant_gradients(rank, dtype, entries, **options):
    """The mean, which has to have moved by the mean step, and this agent's own weights."""
    w = torch.zeros(entries, dtype=dtype, requires_grad=True)
    optimizer = actc.wrap(torch.optim.SGD([w], 2**-7), overhead=None, **options)
    for _ in range(40):
        w.grad = torch.tensor(SLOPES[rank, :entries], dtype=dtype)
        optimizer.step()
    with optimizer.averaged():
        mean = flat([w])
    return mean, flat([w])


def in_chunks(rank):
    whole, layout.CHUNK = layout.CHUNK, 8192
    try:
        return under_constant_gradients(rank, torch.float32, 20_000, parts=3, delay=2)
    finally:
        layout.CHUNK = whole


def resumed(rank, kind, **options):
    def build():
        model = small_model()
        inner = kind(model.parameters(), lr=0.01)
        return model, actc.wrap(
            inner, model, compressor="eden:1", parts=3, delay=2, tuned=(), **options
        )

    model, optimizer = build()
    train(model, optimizer, rank, range(10))
    saved = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    train(model, optimizer, rank, range(10, 25))
    again, other = build()
    again.load_state_dict(saved[0])
    other.load_state_dict(saved[1])
    train(again, other, rank, range(10, 25))
    return flat(model), flat(again)


def stopped_and_joined(rank):
    model = small_model()
    optimizer = actc.wrap(
        torch.optim.SGD(model.parameters(), 0.05), model, parts=2, delay=3, tuned=()
    )
    while not optimizer.should_stop:
        if (rank, optimizer.steps) == (1, 5):
            optimizer.request_stop()
        train(model, optimizer, rank, [optimizer.steps])
    stopped_at = optimizer.steps
    train(model, optimizer, rank, range(7 * rank))
    optimizer.join()
    return stopped_at, optimizer.stats()["rounds"]


def on_a_ring(rank):
    graph = actc.Topology(np.array([[0.5, 0, 0.5], [0.5, 0.5, 0], [0, 0.5, 0.5]]))
    actc.ACTCOptimizer(
        torch.optim.SGD(small_model().parameters()), **FORM | {"topology": graph}, parts=2
    )


def run_all(rank):
    return {
        "paths": [follow(rank, **case) for case in CASES],
        "float32": under_constant_gradients(rank, torch.float32, M, parts=4, delay=1),
        "bfloat16": under_constant_gradients(rank, torch.bfloat16, M, parts=4, delay=1),
        "local steps": under_constant_gradients(rank, torch.float32, M, parts=2, local_steps=2),
        "empty parts": under_constant_gradients(rank, torch.float32, 5, parts=8, delay=1),
        "chunks": in_chunks(rank),
        "SGD": resumed(rank, torch.optim.SGD),
        "AdamW": resumed(rank, torch.optim.AdamW),
        "within a round": resumed(rank, torch.optim.SGD, local_steps=3),
        "stop": stopped_and_joined(rank),
        "ring": attempt(on_a_ring, rank),
    }


@pytest.fixture(scope="module")
def results():
    return launch(run_all, N)


@pytest.mark.parametrize("number", range(len(CASES)))
def test_every_step_follows_the_equations(results, number):
    paths, zetas = zip(*(each["paths"][number] for each in results), strict=True)
    error = abs(np.stack(paths, axis=1) - oracle(**CASES[number], zeta=zetas[0]))
    if CASES[number]["compressor"] == "none":
        assert error.max() < 1e-5
    else:  # rounding may tip an entry to its other level, and the paths then part a little
        assert np.median(error[: STEPS // 2]) < 1e-5 and np.median(error) < 0.01


@pytest.mark.parametrize("case", ["float32", "bfloat16", "local steps", "empty parts", "chunks"])
def test_the_mean_moves_by_the_mean_step(results, case):
    means, own = zip(*(each[case] for each in results), strict=True)
    expected = torch.tensor(-40 * 2**-7 * SLOPES.mean(0)[: len(means[0])])
    assert (means[0] - expected).abs().max() < (0.03 if case == "bfloat16" else 1e-5)
    alone = spread(torch.tensor(40 * 2**-7 * SLOPES[:, : len(means[0])]))
    assert spread(own) < alone / 4


@pytest.mark.parametrize("kind", ["SGD", "AdamW", "within a round"])
def test_a_resume_with_messages_in_flight_is_exact(results, kind):
    assert all(torch.equal(*each[kind]) for each in results)


def test_a_late_announcement_still_stops_and_joins_all_together(results):
    assert len({each["stop"] for each in results}) == 1 and 5 < results[0]["stop"][0] <= 10


def test_what_cannot_be_staggered_is_refused(results):
    assert results[0]["ring"].failed(ValueError, 'topology="complete"')
    for options in ({"parts": 2}, FORM | {"delay": 1, "overlap": True}):
        with pytest.raises(ValueError, match="parts and delay need"):
            actc.ACTCOptimizer(torch.optim.SGD(small_model().parameters()), **options)
