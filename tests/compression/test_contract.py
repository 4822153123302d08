"""What every compressor must do."""

import math

import numpy as np
import pytest
import torch

from actc_torch import Compressor, make_compressor
from actc_torch.compression import per_agent
from actc_torch.compression.randomness import message_seed
from tests.compression.inputs import SPECS, gaussian, shaped_input

LENGTHS = [*range(18), 255, 256, 257, 1000, 8191, 8192, 8193, 20_011]

every_compressor = pytest.mark.parametrize("spec", SPECS)


@every_compressor
@pytest.mark.parametrize("kind", ["gaussian", "sparse", "spiky", "heavy-tailed", "constant"])
def test_unbiased_and_within_omega(spec, kind):
    compressor, x, trials = make_compressor(spec), shaped_input(kind).double().numpy(), 2000
    seeds = message_seed(7, 0, np.arange(trials))
    errors = compressor.roundtrip_rows(np.tile(x, (trials, 1)), seeds) - x
    energies = (errors**2).sum(1) / (x**2).sum()
    sampling_error = 4 * energies.std() / math.sqrt(trials)
    assert energies.mean() <= compressor.omega(len(x)) + sampling_error + 1e-12
    # With no bias, the mean's squared error is omega / trials. Few entries make it vary more.
    slack = 1.6 if kind in ("gaussian", "constant") else 8
    assert (errors.mean(0) ** 2).sum() / (x**2).sum() <= slack * energies.mean() / trials + 1e-9


@every_compressor
def test_any_length_has_its_exact_size_and_both_paths_agree(spec):
    fused, reference = make_compressor(spec), make_compressor(spec, fused=False)
    for n in LENGTHS:
        x = gaussian(n, n)
        payloads = [codec.encode(x, n) for codec in (fused, reference)]
        for payload in payloads:
            assert payload.dtype == torch.uint8
            assert payload.shape == (fused.nbytes(n),)
            decoded = fused.decode(payload, n, n)
            assert decoded.shape == (n,)
            torch.testing.assert_close(decoded, reference.decode(payload, n, n), atol=1e-5, rtol=0)
        if spec == "eden:0.5":
            assert (payloads[0] != payloads[1]).sum() <= 2
        elif spec.startswith("eden"):  # the sums behind a scale are taken in another order
            codes = slice(4 * math.ceil(n / 256), None)
            assert (payloads[0][codes] != payloads[1][codes]).sum() <= 1
            torch.testing.assert_close(*(p[: codes.start].view(torch.float32) for p in payloads))
        else:
            assert torch.equal(*payloads)


@every_compressor
def test_rows_match_single_vectors(spec):
    compressor, rows = make_compressor(spec), gaussian(150).view(3, 50).double()
    seeds = np.array([1, 2**32 - 1, 77])
    one_by_one = [compressor.roundtrip(row, int(s)) for row, s in zip(rows, seeds, strict=True)]
    np.testing.assert_array_equal(compressor.roundtrip_rows(rows.numpy(), seeds), one_by_one)


@every_compressor
@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("scale", [0.0, 1e-44, 1e-39, 1e-25, 1e25, 3.4e38])
def test_extreme_values_stay_finite(spec, fused, scale):
    compressor = make_compressor(spec, fused=fused)
    x = gaussian(700).clamp(-1, 1) * scale
    x[256:512] = 0
    decoded = compressor.roundtrip(x, 3)
    assert decoded.isfinite().all()
    if scale != 1e-44:  # a few steps of the smallest float are all rounding
        error = (decoded.double() - x.double()).square().sum()
        assert error <= (2 * compressor.omega(700) + 1e-9) * x.double().square().sum()


@every_compressor
def test_randomness_comes_from_the_seed_alone(spec):
    compressor, x = make_compressor(spec), gaussian(600).view(20, 30).t()
    before, original = torch.get_rng_state(), x.clone()
    first = compressor.roundtrip(x, 1)
    assert first.shape == x.shape
    assert torch.equal(first, compressor.roundtrip(x, 1))
    assert torch.equal(first, compressor.roundtrip(x, 2)) == (spec == "none")
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(x, original)


@every_compressor
def test_non_finite_input_is_refused(spec):
    with pytest.raises(ValueError, match="NaN"):
        make_compressor(spec).roundtrip(torch.tensor([1.0, math.nan]), 0)


@pytest.mark.parametrize("rate", [1, 2, 3, 4])
def test_qsgd_l2_has_the_papers_levels_and_bit_count(rate):
    compressor, x, levels = make_compressor(f"qsgd-l2:{rate + 1}"), gaussian(50), 2**rate - 1
    for m in (1, 8, 50, 400):
        assert compressor.nbytes(m) == math.ceil((32 + m * (rate + 1)) / 8)
    assert compressor.omega(50) == min(50 / levels**2, math.sqrt(50) / levels)
    index = compressor.roundtrip(x, 5) * x.sign() / x.norm() * levels
    torch.testing.assert_close(index, index.round(), atol=1e-5, rtol=0)
    assert set((index.round() - (x.abs() / x.norm() * levels).floor()).tolist()) == {0, 1}


@pytest.mark.parametrize(
    "spec", ["qsgd-l2:2", "qsgd-l2:4", "eden:0.5", "eden:1", "eden:2", "eden:4"]
)
def test_typical_omega_is_the_error_on_gaussian_input(spec):
    compressor, rows = make_compressor(spec), np.random.default_rng(0).normal(size=(500, 256))
    errors = compressor.roundtrip_rows(rows, np.arange(500)) - rows
    measured = (errors**2).sum() / (rows**2).sum()
    assert measured == pytest.approx(compressor.typical_omega(256), rel=0.04)


def test_none_keeps_float64():
    x = gaussian(9).double() / 3
    assert torch.equal(make_compressor("none").roundtrip(x, 0), x)


def test_seeds_differ_by_agent_round_and_chunk():
    grid = np.meshgrid(range(4), range(8), range(200), indexing="ij")
    seeds = np.stack([message_seed(*grid, chunk) for chunk in range(2)])
    assert len(np.unique(seeds)) == seeds.size
    assert message_seed(3, 7, 199, 1) == seeds[1, 3, 7, 199]


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("qsgd:1", "eden:1"),
        ("qsgd:9", "2 to 8"),
        ("eden:3", "1, 2 or 4"),
        ("qsgd-l2:1", "sign counts"),
        ("randk:0", "fraction"),
        ("randk:nan", "fraction"),
        ("qsgd", "Use one of"),
        ("topk:0.1", "Use one of"),
    ],
)
def test_bad_specs_name_the_fix(spec, words):
    with pytest.raises(ValueError, match=words):
        make_compressor(spec)


def test_one_compressor_per_agent():
    assert [c.spec for c in per_agent(["none", "eden:1"], 2)] == ["none", "eden:1"]
    with pytest.raises(ValueError, match="2 compressors for 3 agents"):
        per_agent(["none", "none"], 3)
    with pytest.raises(TypeError, match="abstract"):
        Compressor()
