"""Real processes against the paper's recursion, written out in float64 NumPy."""

import itertools
import logging

import numpy as np
import pytest
import torch

import actc_torch as actc
from actc_torch.compression.qsgd import QSGD
from actc_torch.compression.qsgd_l2 import QSGDL2
from actc_torch.compression.randomness import message_seed
from tests.gossip.recursions.equations import rounds
from tests.harness import launch
from tests.problems import FORMS

# With unequal Perron weights, and one agent without a self-loop.
DIRECTED = np.array([[0.6, 0.7, 0.0], [0.2, 0.3, 1.0], [0.2, 0.0, 0.0]])
N, M, LR, SEED, ROUNDS = 3, 20, 0.05, 11, 6
_generator = np.random.default_rng(0)
TARGETS, STARTS = _generator.normal(size=(2, N, M))
PERRON = np.linalg.matrix_power(DIRECTED, 500)[:, 0]
BASE = {"compressor": "none", "zeta": 0.3, "init": "local", "dtype": torch.float64}
CASES = {
    "none": {},
    "paper's quantizer": {"compressor": "qsgd-l2:4"},
    "qsgd": {"compressor": "qsgd:4"},
    "fused": {"compressor": "qsgd:4", "dtype": torch.float32},
    "fused none": {"dtype": torch.float32},
    "mixed": {"compressor": ["none", "qsgd:3", "qsgd-l2:5"]},
    "broadcast": {"init": "broadcast"},
    "uniform": {"objective": "uniform"},
    "local steps": {"compressor": "qsgd:4", "local_steps": 3},
    "overlap": {"compressor": "qsgd:4", "overlap": True},
    "fused overlap": {"overlap": True, "local_steps": 2, "dtype": torch.float32},
    "feedback": {"compressor": "qsgd-l2:3", "error_feedback": True},
    "fused feedback": {"compressor": "qsgd:3", "error_feedback": True, "dtype": torch.float32},
    "everything": {
        "compressor": ["none", "qsgd:3", "qsgd:8"],
        "error_feedback": True,
        "overlap": True,
        "local_steps": 2,
        "objective": "uniform",
    },
    "fused everything": {
        "error_feedback": True,
        "overlap": True,
        "objective": "uniform",
        "dtype": torch.float32,
    },
}
DRIFT = {"drift_correction": True, "beta": 0.05}
ADDITIONS = {
    "alone": {},
    "drift": DRIFT,
    "drift, local steps": DRIFT | {"local_steps": 3},
    "drift and all": DRIFT | {"local_steps": 2, "overlap": True, "objective": "uniform"},
}
CASES |= {
    f"{form}, {addition}, {dtype}": {"compressor": "qsgd:3", "dtype": dtype} | first | second
    for form, first in FORMS.items()
    for addition, second in ADDITIONS.items()
    for dtype in (torch.float64, torch.float32)
}


def quantize(spec, x, seed):
    """Only the uniform draws come from the library."""
    if spec == "none":
        return x
    name, bits = spec.split(":")
    levels = 2 ** (int(bits) - 1) - 1
    if name == "qsgd-l2":
        norm, draws = np.linalg.norm(x), QSGDL2.draws(seed, M).numpy()
        return norm * np.sign(x) * np.floor(abs(x) / norm * levels + draws) / levels
    peak = abs(x).max()
    return peak * np.floor(x / peak * levels + QSGD.draws(seed, M).double().numpy()) / levels


def oracle(compressor, init, dtype, objective="perron", drift_correction=False, **options):
    specs = compressor if isinstance(compressor, list) else [compressor] * N

    def code(inputs, i):
        return np.array([quantize(specs[k], inputs[k], message_seed(SEED, k, i)) for k in range(N)])

    path = rounds(
        DIRECTED,
        STARTS if init == "local" else np.tile(STARTS[0], (N, 1)),
        code,
        np.array([[actc.make_compressor(spec).typical_omega(M)] for spec in specs]),
        gradient_step=lambda w: -LR * (w - TARGETS),
        scale=1 / (N * PERRON[:, None]) if objective == "uniform" else 1,
        **options,
    )
    return np.array(list(itertools.islice(path, ROUNDS + 1)))


def run_case(rank, rates, dtype, **options):
    """The path of an agent that takes one round at each learning rate."""
    # Two tensors, so that the flat vector crosses a boundary.
    parts = [p.clone().requires_grad_() for p in torch.tensor(STARTS[rank], dtype=dtype).split(13)]
    targets = torch.tensor(TARGETS[rank], dtype=dtype).split(13)
    inner = torch.optim.SGD(parts)
    optimizer = actc.ACTCOptimizer(inner, actc.Topology(DIRECTED), seed=SEED, **options)
    path = [torch.cat(parts).detach()]
    for rate in rates:
        optimizer.param_groups[0]["lr"] = rate
        for _ in range(options.get("local_steps", 1)):
            for part, target in zip(parts, targets, strict=True):
                part.grad = part.detach() - target
            optimizer.step()
        path.append(torch.cat(parts).detach())
    optimizer.close()
    return torch.stack(path).double().numpy()


def run_cases(rank):
    return {name: run_case(rank, [LR] * ROUNDS, **BASE | case) for name, case in CASES.items()}


@pytest.fixture(scope="module")
def paths():
    return launch(run_cases, N)


@pytest.mark.parametrize("name", CASES)
def test_the_agents_follow_the_recursion_step_for_step(paths, name):
    case = BASE | CASES[name]
    lossless = case["compressor"] == "none" and case["dtype"] == torch.float64
    actual = np.stack([agent[name] for agent in paths], axis=1)
    np.testing.assert_allclose(actual, oracle(**case), rtol=0, atol=1e-12 if lossless else 1e-5)


def converge(rank):
    notes = []
    logging.getLogger("actc_torch").addHandler(handler := logging.Handler())
    handler.emit = lambda record: notes.append(record.getMessage())
    options = {"compressor": "qsgd:4", "zeta": 0.8, "dtype": torch.float32}
    rates = [0.05] * 120 + [0.005] * 60  # to get there, and then to shrink the disagreement
    ends = [run_case(rank, rates, objective=o, **options)[-1] for o in ("perron", "uniform")]
    return ends, notes


def test_the_limit_is_the_perron_weighted_minimiser_or_the_plain_one():
    results = launch(converge, N)
    weighted, plain = PERRON @ TARGETS, TARGETS.mean(0)
    assert abs(weighted - plain).max() > 0.3
    for (perron_end, uniform_end), _ in results:
        np.testing.assert_allclose(perron_end, weighted, atol=0.06)
        np.testing.assert_allclose(uniform_end, plain, atol=0.06)
    notes = [note for _, each in results for note in each]
    assert len(notes) == 1 and 'objective="uniform"' in notes[0]
