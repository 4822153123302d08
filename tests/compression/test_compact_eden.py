"""The compact form of EDEN: its bias, its error, its exactness and its range."""

import math

import pytest
import torch

from actc_torch.compression.compact_eden import CompactEden
from actc_torch.compression.eden import Eden, _signs, _transform_twice


def noise(n, seed=0):
    return torch.randn(n, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize("n", [1, 255, 257, 8192, 20_000])
def test_it_is_unbiased_and_errs_as_eden_does(bits, n):
    codec, x = CompactEden(bits), noise(n)
    decoded = torch.stack([codec.roundtrip(x, seed) for seed in range(200)])
    assert len(codec.encode(x, 0)) == codec.nbytes(n) <= 3 + (bits + 1 / 32) * (n + 255) / 8
    assert (decoded - x).square().mean() <= codec.omega(n) * x.square().mean()
    assert (decoded.mean(0) - x).norm() < 0.09 * x.norm()


def test_at_two_bits_it_is_the_torch_reference_on_transposed_tiles():
    x = noise(8192)
    columns = x.view(32, 256).T.flatten()
    expected = Eden(2, fused=False).roundtrip(columns, 7).view(256, 32).T
    assert_equal_but_for_the_scales(CompactEden(2).roundtrip(x, 7).view(32, 256), expected)


def assert_equal_but_for_the_scales(blocks, expected):
    ratios = blocks.norm(dim=1) / expected.norm(dim=1)
    assert (ratios - 1).abs().max() <= 1 / 16  # the rounding of a scale
    assert torch.allclose(blocks, ratios[:, None] * expected, atol=1e-4)


def nearest_path(z):
    """Of all sequences of levels that the code allows, the nearest to `z`."""
    paths = {(0, 0, 0): (0.0, [])}  # by the last three bits, the newest first
    for value in z:
        longer = {}
        for (last, second, third), (cost, levels) in paths.items():
            for bit in (0, 1):
                level = 4 * (bit ^ last ^ third) + 2 * second - 3
                path = cost + (value - level) ** 2, [*levels, level]
                longer[bit, last, second] = min(longer.get((bit, last, second), path), path)
        paths = longer
    return min(paths.values())[1]


def test_at_one_bit_it_takes_the_nearest_path_through_the_trellis():
    x, (first, second) = noise(8192), _signs(7, 1, "cpu")
    z = _transform_twice(first * x.view(32, 256).T, second)[0].T
    paths = torch.tensor([nearest_path((row * 16 / row.norm() / 0.4).tolist()) for row in z])
    y = paths * (z.square().sum(1) / (z * paths).sum(1))[:, None]
    expected = (first * _transform_twice(y.T[None], second))[0].T / 256**2
    assert_equal_but_for_the_scales(CompactEden(1).roundtrip(x, 7).view(32, 256), expected)


def test_at_one_bit_it_errs_less_than_signs_do():
    x = noise(100_000)
    errors = [(codec.roundtrip(x, 0) - x).square().mean() for codec in (CompactEden(1), Eden(1))]
    assert errors == pytest.approx([0.44, 0.57], abs=0.01)


@pytest.mark.parametrize("n", [1, 300, 8192, 20_000])
def test_the_sums_in_the_kernel_are_torchs_to_the_bit(n):
    codec, (x, y) = CompactEden(1), (noise(n, seed) for seed in (1, 2))
    payload = codec.encode(x, 5, y, 0.25)
    assert torch.equal(payload, codec.encode(x + 0.25 * y, 5))
    values = codec.decode(payload, n, 5)
    assert torch.equal(codec.decode(payload, n, 5, [x]), x + values)
    assert torch.equal(codec.decode(payload, n, 5, [x, y], -1), x + y - values)
    with pytest.raises(IndexError, match="shape"):
        codec.decode(payload, n, 5, [x[1:]])


def test_noise_stays_in_its_block():
    x = torch.cat([torch.zeros(256), noise(256), 1e-6 * noise(256, 1)])
    silent, _, faint = (CompactEden(1).roundtrip(x, 3) - x).split(256)
    assert not silent.any() and faint.norm() < x[512:].norm()


@pytest.mark.parametrize("scale", [1e-44, 1e-30, 1e30, 1e38])
def test_extreme_values_stay_finite(scale):
    x = noise(1000).clamp(-3, 3) * scale
    decoded = CompactEden(1).roundtrip(x, 0)
    assert decoded.isfinite().all() and (decoded - x).double().norm() <= x.double().norm()


@pytest.mark.parametrize("bits", [1, 2])
def test_nan_is_refused_and_no_payload_decodes_to_it(bits):
    codec = CompactEden(bits)
    with pytest.raises(ValueError, match="NaN"):
        codec.encode(torch.tensor([1.0, math.nan]), 0)
    payload = torch.full((codec.nbytes(600),), 255, dtype=torch.uint8)
    assert not codec.is_well_formed(payload) and codec.decode(payload, 600, 0).isfinite().all()
