"""The logarithmic codec for second moments, fused and plain."""

import pytest
import torch

from actc_torch.compression.logarithmic import decode, differences, encode, nbytes

SIZE = 17 * 256


def draw(seed):
    return torch.randn(SIZE, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("spread", [0.0, 1.0, 4.0, 30.0])
def test_it_rounds_down_by_less_than_a_level_and_both_paths_agree(spread):
    values = (spread * draw(1)).clamp(-100, 80).exp() * (draw(2) > -1)
    values[256:512], values[512:768] = 0, -1
    top = values.view(-1, 256).amax(1).repeat_interleave(256)
    values[:3] = torch.tensor([-1, torch.inf, torch.nan])
    payload, present = encode(values), (values >= 0) & values.isfinite()
    assert torch.equal(payload, encode(values, fused=False)) and len(payload) == SIZE * 4.125 / 8
    decoded = decode(payload, SIZE)
    assert torch.equal(decoded.isnan(), ~present) and (decoded <= values)[present].all()
    assert (decoded > values / 4.5)[present & (values > top.abs() * 2.0**-27)].all()


def test_any_bytes_decode_alike_on_both_paths_and_to_nothing_negative_or_infinite():
    generator = torch.Generator().manual_seed(0)
    own, other = torch.randint(256, (2, nbytes(SIZE)), dtype=torch.uint8, generator=generator)
    given, theirs = decode(own, SIZE), decode(other, SIZE)
    assert not (given < 0).any() and not given.isinf().any()
    for fused in (True, False):
        found = differences(own, [(other, 0.25)], SIZE, fused)
        torch.testing.assert_close(
            found, 0.25 * (theirs - given).nan_to_num(), rtol=1e-6, atol=1e-37
        )
