"""Bad arguments are refused with a message that names the fix."""

import pytest
import torch

import actc_torch as actc
from tests.problems import small_model, wrapped


@pytest.mark.parametrize(
    "options",
    [{"zeta": 0}, {"zeta": 1.5}, {"zeta": "fast"}, {"local_steps": 0}, {"local_steps": 1.5},
     {"objective": "mean"}, {"init": "zero"}, {"timeout": 0}, {"on_failure": "ignore"},
     {"seed": None}, {"overlap": "yes"}],
    ids=str,
)  # fmt: skip
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        wrapped(small_model(), **options)


def test_it_wraps_an_optimizer_not_parameters():
    with pytest.raises(TypeError, match="wraps a plain optimizer"):
        actc.ACTCOptimizer(small_model().parameters())


def test_bad_arguments_name_the_fix():
    inner = torch.optim.SGD(small_model().parameters())
    with pytest.raises(TypeError, match=r"no option 'calibrated'. It has: .*calibrate,"):
        actc.wrap(inner, calibrated=True)
    with pytest.raises(TypeError, match="Options go by keyword"):
        actc.wrap(inner, "ring")
    with pytest.raises(ValueError, match="none of the optimizer's parameters"):
        actc.wrap(inner, small_model())
