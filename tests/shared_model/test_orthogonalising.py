"""The orthogonalised step, against the singular value decomposition."""

import pytest
import torch

from actc_torch.shared_model.orthogonalising import orthogonalise

CPU = torch.device("cpu")


def with_singular_values(values, rows, columns):
    generator = torch.Generator().manual_seed(0)
    left, right = (
        torch.linalg.qr(torch.randn(n, len(values), generator=generator))[0]
        for n in (rows, columns)
    )
    return left * values @ right.T


@pytest.mark.parametrize("shape", [(40, 100), (100, 40), (40, 40), (400, 450), (450, 400)])
@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_it_evens_the_singular_values_and_keeps_the_length_along_the_matrix(shape, scale):
    x = with_singular_values(torch.logspace(0, -1, min(shape)), *shape)
    result = orthogonalise(scale * x, CPU) / scale
    values = torch.linalg.svdvals(result)
    assert values[0] / values[-1] < 1.2
    assert float((result * x).sum()) == pytest.approx(float(x.square().sum()), rel=1e-4)


@pytest.mark.parametrize("rest", [0.0, 1e-3, 0.03])
def test_one_strong_direction_does_not_blow_up_the_others(rest):
    x = with_singular_values(torch.tensor([1.0] + [rest] * 199), 200, 300)
    result = orthogonalise(x, CPU)
    assert result.norm() < 1.8 * x.norm()  # without the bound on the gain, up to 2.26
    assert float((result * x).sum()) == pytest.approx(float(x.square().sum()), rel=1e-3)


def test_zeros_stay_zeros():
    assert not orthogonalise(torch.zeros(5, 7), CPU).any()
