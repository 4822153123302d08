"""Real agents, of which the first runs the Triton kernels and the others the CPU's."""

import contextlib
import io
import os

import numpy as np
import pytest
import torch

import actc_torch as actc
from actc_torch.backends.triton import self_check
from actc_torch.cli import main
from actc_torch.parameters import layout
from experiments import gpu_count
from tests.gpu.devices import DEVICES, needs_triton, use_triton_on
from tests.harness import attempt, flat, launch

pytestmark = needs_triton

N, STEPS = 3, 6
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
    for step in range(STEPS):
        for tensor, target in zip(tensors, targets, strict=True):
            tensor.grad = tensor.detach() - target
        if step == 2:  # the kernels have to follow it
            tensors[2].data = tensors[2].data.clone()
        optimizer.step()
    kinds = [type(each).__name__ for each in optimizer.communicator._node.passes._kernels]
    optimizer.close()
    return flat([tensor.cpu() for tensor in tensors]).numpy(), kinds[0]


def run_all(rank, name):
    cpu = torch.device("cpu")
    device = cpu if rank else use_triton_on(name)
    return {
        label: (train(rank, device, True, **case), train(rank, cpu, False, **case))
        for label, case in CASES.items()
    }


@pytest.fixture(scope="module", params=DEVICES)
def results(request):
    return launch(run_all, N, request.param, fresh=[0])


@pytest.mark.parametrize("label", CASES)
def test_whole_rounds_match_the_plain_recursion(results, label):
    (found, kernels), (expected, _) = results[0][label]
    assert kernels == "OnGPU" and results[1][label][0][1] == "Fused"
    # Rounding may tip an entry to its other level, and it then parts by about one.
    errors = abs(
        np.concatenate([np.subtract(*(run[0] for run in each[label])) for each in results])
    )
    assert np.quantile(errors, 0.97) < 1e-5 and errors.max() < 0.03, errors.max()
    assert found.std() == pytest.approx(expected.std(), rel=1e-3) and found.std() > 0.1


def with_faults(rank, name):
    device = use_triton_on(name)
    from actc_torch.backends.triton.backend import OnGPU

    def fail(*arguments):
        raise RuntimeError("ptxas is too old")

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        results = {"doctor": (main(["doctor"]), printed.getvalue())}
    for label, (method, stand_in) in {
        "wrong": ("nudge", lambda *arguments: None),
        "broken": ("_launch", fail),
    }.items():
        setattr(OnGPU, method, stand_in)
        self_check.fault.cache_clear()
        self_check._runs_triton.cache_clear()
        results[label] = attempt(train, rank, device, True)
    os.environ["ACTC_TRITON"] = "0"
    self_check._runs_triton.cache_clear()
    return results | {"off": attempt(train, rank, device, True)}


def beside_faults(rank, name):
    if rank == 0:
        return with_faults(rank, name)
    return [train(rank, torch.device("cpu"), True) for _ in range(3)]


@pytest.mark.parametrize("name", DEVICES)
def test_kernels_that_fail_their_check_give_way_to_the_reference(name):
    results = launch(beside_faults, N, name, fresh=[0])[0]
    code, printed = results["doctor"]
    assert code == 0 and "pass their check" in printed and "times a copy" in printed
    expected, kernels = results["off"].quiet_value
    for label, cause in (("wrong", "differs from the reference"), ("broken", "ptxas is too old")):
        (warning,) = results[label].warnings
        assert cause in warning and results[label].value[1] == kernels != "OnGPU"
        assert np.array_equal(results[label].value[0], expected)


def count(rank):
    layout.CHUNK = 16384  # as many chunks as 100 million parameters have
    return gpu_count.agent(rank, 48 * 16300, list(gpu_count.CASES)[:2])


def test_a_round_takes_few_launches_little_traffic_and_one_wait():
    for each in launch(count, gpu_count.AGENTS, fresh=[0])[0].values():
        assert (each["kernels"], each["copies"], each["waits"]) == (2 * 48, 2 * 48, 1)
        assert 8 < each["bytes"] <= 16  # eight arrays have to move
