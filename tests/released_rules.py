"""The shared model's rules of release 0.1, with which its stored runs go on to the digit."""

import contextlib
from unittest import mock

import torch

from actc_torch.shared_model import equations, moments, precision, rates


@contextlib.contextmanager
def released_rules():
    powers = {"GAIN_POWER": 0.28, "_FORGETTING_POWER": -0.2, "_SHORT_STEP_POWER": -1 / 3}
    with (
        mock.patch.multiple(rates, _SHORT_STEP=0.55, _MOST_ETA=1.4, _LEAST_BETA=1, **powers),
        mock.patch.object(moments, "_RATIOS", (1, 1)),
        mock.patch.object(equations, "_DAMPING_RATE", 0),
        mock.patch.object(precision, "RESIDUAL", torch.float32),
    ):
        yield
