"""Real agents, of which the first runs the Triton kernels and the others the CPU's."""

import contextlib
import io
import os
import sys
from unittest import mock

import numpy as np
import pytest
import torch

import actc_torch as actc
from actc_torch.cli import main
from actc_torch.gossip.backends import selection
from actc_torch.gossip.backends.triton import self_check
from actc_torch.parameters import layout
from tests.gossip.backends.triton import counting
from tests.gossip.backends.triton.devices import DEVICES, needs_triton, use_triton_on
from tests.harness import attempt, flat, launch

pytestmark = needs_triton

N, ROUNDS = 3, 3
FORMS = {"ACTC": {}} | {
    form: {"error_feedback": True, "feedback_form": form} for form in ("choco", "fresh", "residual")
}
DRIFT = {"drift_correction": True, "beta": 0.05, "local_steps": 2}
SCALED = {"topology": actc.Topology([[0.5, 0, 0.2], [0.5, 0.6, 0], [0, 0.4, 0.8]])}
SCALED |= {"objective": "uniform", "zeta": 0.3}
STAGGERED = FORMS["residual"] | {"topology": "complete", "parts": 2, "delay": 1}
MIXED = (torch.float32, torch.bfloat16, torch.float32)
CASES = {f"{name}, drift": form | DRIFT | SCALED for name, form in FORMS.items()} | {
    "ACTC, overlap, bfloat16": {"overlap": True, "dtypes": MIXED},
    "choco, bfloat16": FORMS["choco"] | SCALED | {"dtypes": MIXED},
    "fresh, float16": FORMS["fresh"] | {"dtypes": (torch.float16,) * 3},
    "strided": FORMS["residual"] | DRIFT | {"is_strided": True},
    "staggered": STAGGERED | {"specs": ["eden:1", "eden:0.5", "eden:2"], "local_steps": 2},
    "staggered, bfloat16": STAGGERED | {"dtypes": MIXED},
    "eden": FORMS["fresh"] | DRIFT | {"specs": ["eden:2", "qsgd:5", "eden:4"]},
    "beside none": {"specs": ["qsgd:4", "none", "none"]},
    "AdamW": {"kind": torch.optim.AdamW, "calibrate": True, "mix_moments": True},
}


def train(rank, device, is_fused, specs=("qsgd:8",) * N, dtypes=(torch.float32,) * 3, **options):
    generator = torch.Generator().manual_seed(rank)
    shapes, kind = [(20, 11), (7,), (300,)], options.pop("kind", torch.optim.SGD)
    tensors = [torch.zeros(s, dtype=t, device=device) for s, t in zip(shapes, dtypes, strict=True)]
    if options.pop("is_strided", False):
        tensors[0] = tensors[0].t()
    targets = [torch.randn(tensor.shape, generator=generator).to(tensor) for tensor in tensors]
    codecs = [actc.make_compressor(spec, fused=is_fused) for spec in specs]
    inner = kind([tensor.requires_grad_() for tensor in tensors], lr=0.125)
    optimizer = actc.ACTCOptimizer(inner, compressor=codecs, timeout=300, **options)
    for step in range(ROUNDS * options.get("local_steps", 1) + ("parts" in options)):
        for tensor, target in zip(tensors, targets, strict=True):
            tensor.grad = tensor.detach() - target
        if step == 2:  # the kernels have to follow it
            tensors[2].data = tensors[2].data.clone()
        optimizer.step()
    state = optimizer.communicator._state
    backend = state.method.backends.select(state.tensors.layout.chunks[0])
    optimizer.close()
    return flat([tensor.cpu() for tensor in tensors]).numpy(), type(backend).__name__


def with_faults(device):
    from actc_torch.gossip.backends.triton.backend import TritonBackend

    def fail(*arguments):
        raise RuntimeError("ptxas is too old")

    def check_again():
        self_check.fault.cache_clear()
        selection.runs_triton.cache_clear()

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        results = {"doctor": (main(["doctor"]), printed.getvalue())}
    faults = {"wrong": ("add", lambda *arguments: None), "broken": ("_launch", fail)}
    for label, (method, stand_in) in faults.items():
        with mock.patch.object(TritonBackend, method, stand_in):
            check_again()
            results[label] = attempt(train, 0, device, True)
    with mock.patch.dict(os.environ, ACTC_TRITON="0"):
        check_again()
        results["off"] = attempt(train, 0, device, True)
    check_again()
    return results


def count(rank):
    layout.CHUNK = 16384  # as many chunks as 100 million parameters have
    return counting.agent(rank, 48 * 16300)


def run_all(rank, name):
    """Only a fresh agent can use Triton's interpreter, so all the cases share one."""
    cpu = torch.device("cpu")
    device = cpu if rank else use_triton_on(name)
    train(rank, device, True)
    results = {"has Numba": "numba" in sys.modules}
    for label, case in CASES.items():
        results[label] = train(rank, device, True, **case), train(rank, cpu, False, **case)
    results["faults"] = [train(rank, cpu, True) for _ in range(3)] if rank else with_faults(device)
    return results | {"count": count(rank) if name == "cpu" else None}


@pytest.fixture(scope="module", params=DEVICES)
def results(request):
    return launch(run_all, N, request.param, fresh=[0])


def test_an_agent_that_runs_triton_never_loads_numba(results):
    assert [each["has Numba"] for each in results] == [False, True, True]


@pytest.mark.parametrize("label", CASES)
def test_whole_rounds_match_the_plain_recursion(results, label):
    (found, kernels), (expected, _) = results[0][label]
    assert kernels == "TritonBackend" and results[1][label][0][1] == "NumbaBackend"
    # Rounding may tip an entry to its other level, and it then parts by about one.
    errors = abs(
        np.concatenate([np.subtract(*(run[0] for run in each[label])) for each in results])
    )
    assert np.quantile(errors, 0.97) < 1e-5 and errors.max() < 0.03, errors.max()
    assert found.std() == pytest.approx(expected.std(), rel=1e-3) and found.std() > 0.1


def test_kernels_that_fail_their_check_give_way_to_the_reference(results):
    faults = results[0]["faults"]
    code, printed = faults["doctor"]
    assert code == 0 and "pass their check" in printed and "times a copy" in printed
    expected, kernels = faults["off"].quiet_value
    for label, cause in (("wrong", "differs from the reference"), ("broken", "ptxas is too old")):
        (warning,) = faults[label].warnings
        assert cause in warning and faults[label].value[1] == kernels != "TritonBackend"
        assert np.array_equal(faults[label].value[0], expected)


def test_a_round_takes_few_launches_little_traffic_and_one_wait(results):
    if (counts := results[0]["count"]) is None:
        pytest.skip("counted in the interpreter")
    assert len(counts) == 2
    for each in counts.values():
        assert (each["kernels"], each["copies"], each["waits"]) == (2 * 48, 2 * 48, 1)
        assert 8 < each["bytes"] <= 16  # eight arrays have to move
