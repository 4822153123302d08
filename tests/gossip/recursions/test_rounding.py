"""Rounding loses no small update, adds no bias, and survives extreme values."""

import pytest
import torch

import actc_torch as actc
from tests.harness import launch


def nudge_halves(rank, options):
    """Agent 0 moves by one unit in the last place, 40 times; a neighbour's share is less."""
    w = torch.ones(8, dtype=torch.bfloat16)
    communicator = actc.ACTCCommunicator([w], "complete", **options)
    for step in range(60):
        w += 2**-7 * (rank == 0 and step < 40)
        communicator.step()
    return w


@pytest.mark.parametrize("options", [{}, {"error_feedback": True}], ids=str)
def test_small_updates_to_bfloat16_are_not_rounded_away(options):
    for w in launch(nudge_halves, 4, options):
        assert w.tolist() == [1 + 10 * 2**-7] * 8


def extreme_updates(rank, spec):
    w = torch.zeros(3 * 8192)
    communicator = actc.ACTCCommunicator([w], compressor=spec)
    w[8192:16384], w[-2] = 1e-41, 1e38
    for _ in range(30):
        communicator.step()
    return w


@pytest.mark.parametrize("spec", ["qsgd:4", "eden:2"])
def test_zeros_subnormals_and_huge_values_survive_a_round(spec):
    for w in launch(extreme_updates, 2, spec):
        assert w.isfinite().all() and not w[:8192].any()
        assert w[-2] == pytest.approx(1e38, rel=0.3)


def settle_on_a_quadratic(rank):
    w = torch.full((64,), 1000.0)
    communicator = actc.ACTCCommunicator([w], compressor="qsgd:4")
    for _ in range(300):  # 15 time constants
        w -= 0.05 * (w - (1000 + (rank - 1) * 1e-2))
        communicator.step()
    return w.double()


def test_rounding_does_not_bias_the_minimiser():
    mean = torch.stack(launch(settle_on_a_quadratic, 3)).mean(0)
    assert (mean - 1000).abs().max() < 2e-3  # float32 holds 1000 to 6e-5, and the step to 1e-3
