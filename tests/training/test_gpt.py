"""The language model, its schedule and its file."""

from pathlib import Path

import pytest
import torch

from actc_torch._utils import archive
from actc_torch.training import gpt

FIXTURE = Path(__file__).parents[1] / "fixtures" / "gpt-format-1"


def test_the_rate_warms_up_and_decays():
    rates = [gpt.warm_up_and_decay(step, 100) for step in range(100)]
    assert (rates[0], rates[19], rates[60], rates[99]) == pytest.approx((0.05, 1, 0.5, 0.0125))
    assert gpt.warm_up_and_decay(0, 1) == 1 and gpt.warm_up_and_decay(1999, 10**6) == 1


def test_the_model_does_not_see_ahead():
    model, text = gpt.GPT(gpt.parse_size("gpt:16,2,2,8")), torch.arange(8).repeat(2, 1)
    text[1, 5] = 99
    first, second = model(text)
    torch.testing.assert_close(first[:5], second[:5])
    assert not torch.allclose(first[6], second[6])


def test_format_1_still_samples():
    text = gpt.load(FIXTURE).sample("abc", 10, temperature=0)
    assert text == "abcdefgabcdef"


def test_other_files_are_refused_and_never_unpickled(tmp_path):
    torch.save({"weight": torch.zeros(1)}, tmp_path / "pickle.gpt")
    archive.write(tmp_path / "newer.gpt", {"gpt": 2})
    archive.write(tmp_path / "odd.gpt", {"gpt": 1, "size": vars(gpt.SIZES["tiny"]), "weights": {}})
    for name, words in {
        "pickle": "no language model",
        "newer": "Upgrade",
        "odd": "not fit",
    }.items():
        with pytest.raises(ValueError, match=words):
            gpt.load(tmp_path / f"{name}.gpt")
