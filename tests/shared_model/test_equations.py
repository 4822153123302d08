"""Real agents under the shared-model recursion, against its equations in NumPy."""

import random
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

import actc_torch as actc
from actc_torch.shared_model import precision
from tests.harness import launch
from tests.shared_model.test_whitening import inverse

N, STEPS, LR, DECAY, BETAS = 3, 26, 0.01, 0.5, (0.9, 0.95)
# Too small to be cut. In the order of their names, as `wrap` has them.
SHAPES = {"bias": (7,), "kernel": (20, 10, 2, 2), "table.weight": (60, 30), "tall": (70, 40)}
MATRICES = ("kernel", "tall")
WEIGHTED = np.array([[0.5, 0.4, 0.3], [0.3, 0.4, 0.3], [0.2, 0.2, 0.4]])

CASES = {
    "SGD": ("SGD", {"cycle": 5}),
    "SGD, late": ("SGD", {"cycle": 5, "delay": 3}),
    "SGD, a whole cycle late": ("SGD", {"cycle": 4, "delay": 4}),
    "SGD, in turns": ("SGD", {"cycle": 6, "parts": 2, "delay": 4, "ownership": [1, 0, 0]}),
    "SGD, Perron": ("SGD", {"cycle": 5, "topology": WEIGHTED, "objective": "perron"}),
    "SGD, uniform": ("SGD", {"cycle": 5, "topology": WEIGHTED}),
    "AdamW": ("AdamW", {"cycle": 5, "delay": 2}),
    "AdamW, plain mean": ("AdamW", {"cycle": 20, "delay": 2, "mix_moments": False}),
}
#: With two turns, one owner sends its largest fragment first, and then fills the other turn.
SECOND_TURN = ("bias", "kernel", "table.weight")
#: With equal shares: the matrices first, from the largest down, to the agent that owns least.
OWNERS = {"tall": 0, "kernel": 1, "table.weight": 2, "bias": 1}


class Smear(actc.Compressor):
    """Lossy, but linear and free of chance, so that the oracle can follow it."""

    def encode(self, x, seed):
        return (0.7 * x + 0.2 * x.roll(1)).view(torch.uint8)

    def decode(self, payload, n, seed):
        return payload.view(torch.float32)

    def nbytes(self, n):
        return 4 * n

    def omega(self, n):
        return 0.25


def smear(x):
    return 0.7 * x + 0.2 * np.roll(x, 1)


def draw(seed):
    generator = np.random.default_rng(seed)
    return {name: generator.normal(size=shape) for name, shape in SHAPES.items()}


def gradient(rank, step, weights):
    """Each agent pulls towards its own target, and harder on rows of its own."""
    targets, noise = draw(1 + rank), draw(1000 * rank + step + 10)
    scales = {k: 1.0 + 3 * (np.arange(len(w)) % N == rank) for k, w in weights.items()}
    return {k: ((w - targets[k] + noise[k]).T * scales[k]).T for k, w in weights.items()}


def run_case(rank, kind, options):
    model = nn.Module()
    model.table = nn.Embedding(*SHAPES["table.weight"], dtype=torch.float64)
    for name, values in draw(0).items():
        holder, key = (model.table, "weight") if "." in name else (model, name)
        setattr(holder, key, nn.Parameter(torch.from_numpy(values)))
    inner = torch.optim.SGD(model.parameters(), LR)
    if kind == "AdamW":
        inner = torch.optim.AdamW(model.parameters(), LR, BETAS, weight_decay=DECAY)
    if "topology" in options:
        options = options | {"topology": actc.Topology(options["topology"])}
    optimizer = actc.wrap(inner, model, compressor=Smear(), **options)

    def read():
        return {name: p.detach().numpy().copy() for name, p in model.named_parameters()}

    for step in range(STEPS):
        for name, values in gradient(rank, step, read()).items():
            model.get_parameter(name).grad = torch.from_numpy(np.ascontiguousarray(values))
        optimizer.step()
    with optimizer.shared_model(model, latest=False):
        shared = read()
    optimizer.close()
    return read(), shared


@mock.patch.object(precision, "FACTORS", torch.float32)  # the oracle does not round them
def run_all(rank):
    return {name: run_case(rank, *case) for name, case in CASES.items()}


@pytest.fixture(scope="module")
def results():
    return launch(run_all, N)


def rates(kind, name, cycle, step=np.inf):
    """a, eta and mu, as docs/shared-model.md gives them."""
    forgetting = 0.25 * (N / 4) ** -0.33 * (cycle / 16) ** 0.25 * max(4 / cycle, 1) ** 1.25
    gain, most = {"SGD": (1.1, 1), "AdamW": (1.55 * (N / 4) ** 0.35, 1.2)}[kind]
    gain *= min(1, (16 / cycle) ** 0.25)
    a = {"SGD": 0.55 * (N / 4) ** (-1 / 3), "AdamW": 0.4 * (N / 4) ** -0.1}[kind]
    mu = np.interp((step / cycle / 48) ** 2, [0, 1], [1 - most * a / gain, 1 - forgetting])
    if name in MATRICES:
        return np.round([a, gain * (1 - mu) / a, mu], 4)
    return np.round([1, min({"SGD": 1.1, "AdamW": 1.5}[kind] * gain * (1 - mu), 0.8), mu], 4)


def orthogonalised(x):
    left, values, right = np.linalg.svd(x.reshape(len(x), -1), full_matrices=False)
    squares = values**2 / np.mean(values**2)
    even = values * (0.025 + 0.3 / (squares + 0.09) + 2.3 / (squares + 6.25))
    projection, along = even @ values / (even @ even), values @ values / (even @ values)
    scale = min(along, 3 * projection)
    return (left * (scale * even + (1 - scale / along) * values) @ right).reshape(x.shape)


def whitened(x, turns):
    y = inverse(turns) @ x @ inverse([[z.T for z in probes] for probes in turns])
    share = min(3 * np.vdot(x, y) ** 2 / np.vdot(x, x) / np.vdot(y, y), 1)
    return share * np.vdot(x, x) / np.vdot(x, y) * y + (1 - share) * x


def moment_weights(moment):
    def rounded(values):
        return 2 ** (np.round(2 * np.log2(values)) / 2)

    matrix = moment.reshape(len(moment), -1)
    columns = rounded(matrix.mean(0) / matrix.mean())
    return np.sqrt(np.outer(rounded(matrix.mean(1)), columns)).reshape(moment.shape)


def beyond_the_means(moment):
    matrix = moment.reshape(len(moment), -1)
    ratios = matrix / np.outer(matrix.mean(1), matrix.mean(0) / matrix.mean())
    return np.sqrt(ratios.astype(np.float16).astype(float).clip(2**-8, 16)).reshape(moment.shape)


def oracle(kind, cycle, delay=0, parts=1, topology=None, objective="uniform", **options):
    zeta, shares = 0.45 / 1.25, np.full(N, 1 / N)
    if objective == "perron":
        shares = np.linalg.matrix_power(topology, 200)[:, 0]
    shared = draw(0)
    weights = [draw(0) for _ in range(N)]

    def zeros():
        return {name: np.zeros(shape) for name, shape in SHAPES.items()}

    residuals, firsts, seconds = ([zeros() for _ in range(N)] for _ in range(3))
    momentum, owners_residual, last_turn, due = zeros(), zeros(), dict.fromkeys(SHAPES, 0), {}

    g_of_bias, probes, beta = 1.0, [], max(1 - 1 / (0.15 * cycle * (N / 4) ** 0.5), 0.6)

    def quantized(change, residual):
        sent = smear(change + zeta * residual)
        residual += change - sent
        return sent

    def arrive(step):
        for name, move, changes in due.pop(step, ()):
            shared[name] += move
            for k in range(N):
                weights[k][name] += move - changes[k]

    for step in range(1, STEPS + 1):
        for k in range(N):
            for name, g in gradient(k, step - 1, weights[k]).items():
                a, eta, mu = rates(kind, name, cycle)
                if kind == "AdamW":
                    firsts[k][name] += (1 - round(beta, 4)) * (g - firsts[k][name])
                    seconds[k][name] += (1 - BETAS[1]) * (g * g - seconds[k][name])
                    root = np.sqrt(seconds[k][name] / (1 - BETAS[1] ** step))
                    g = firsts[k][name] / (1 - round(beta, 4) ** step) / (root + 1e-8)
                    if name not in MATRICES:
                        weights[k][name] *= 1 - LR * DECAY * (1 - mu) / eta
                weights[k][name] -= a * LR * g
        arrive(step)
        for name in SHAPES:
            offset = cycle // 2 if parts == 2 and name not in SECOND_TURN else 0
            if step % cycle != offset:
                continue
            _, eta, mu = rates(kind, name, cycle, step)
            changes = [weights[k][name] - shared[name] for k in range(N)]
            p, meant = list(shares), changes
            if kind == "AdamW" and options.get("mix_moments", True):
                moments = [seconds[k][name] / (1 - BETAS[1] ** step) for k in range(N)]
                p = [share * moment_weights(v) for share, v in zip(shares, moments, strict=True)]
                meant = [d * beyond_the_means(v) for d, v in zip(changes, moments, strict=True)]
            sent = [quantized(meant[k], residuals[k][name]) for k in range(N)]
            owner = 0 if "ownership" in options else OWNERS[name]
            sent[owner] = meant[owner]
            mean = sum(p_k * q for p_k, q in zip(p, sent, strict=True)) / sum(p)
            if name == "bias" and momentum[name].any():
                lengths = np.linalg.norm(mean) * np.linalg.norm(momentum[name])
                g_of_bias = np.clip(g_of_bias * np.exp(2 * mean @ momentum[name] / lengths), 0.1, 1)
            momentum[name] = mu * momentum[name] + mean
            move = eta * (mean + mu * momentum[name]) * (g_of_bias if name == "bias" else 1)
            if name in MATRICES:
                decay = LR * DECAY * (step - last_turn[name]) * (kind == "AdamW")
                if (kind, name) == ("AdamW", "tall"):  # the other matrix is too thin
                    first, second, _ = random.Random(step).sample(range(N), N)
                    probes.append([2 * mean, sent[first] - sent[second]])
                    move = whitened(move, probes)
                else:
                    move = orthogonalised(move)
                move -= (1 - np.exp(-decay)) * shared[name]
            last_turn[name] = step
            arrival = name, quantized(move, owners_residual[name]), changes
            due.setdefault(step + delay, []).append(arrival)
        arrive(step)
    return weights, shared


@pytest.mark.parametrize("case", CASES)
def test_agents_follow_the_equations(results, case):
    kind, options = CASES[case]
    weights, shared = oracle(kind, **options)
    start = draw(0)
    for rank, each in enumerate(results):
        for actual, expected in zip(each[case], (weights[rank], shared), strict=True):
            for name in SHAPES:
                moved = np.abs(expected[name] - start[name]).max()
                assert moved > 0.01 and np.abs(actual[name] - expected[name]).max() < 1e-4 * moved


@pytest.mark.parametrize("case", CASES)
def test_the_shared_model_is_the_same_to_the_bit(results, case):
    first = results[0][case][1]
    assert all(np.array_equal(each[case][1][k], first[k]) for each in results for k in SHAPES)
