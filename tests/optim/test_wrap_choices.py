"""The options that `wrap` chooses, and what it logs about them."""

import logging

import pytest
import torch

import actc_torch as actc
from actc_torch.optim.wrapping import choose
from tests.problems import small_model


@pytest.mark.parametrize(
    ("agents", "given", "expected"),
    [
        (2, {}, ("complete", "eden:2", "residual", False)),
        (4, {}, ("complete", "eden:1", "residual", False)),
        (8, {}, ("complete", "eden:0.5", "residual", False)),
        (9, {}, ("expander", "eden:1", "fresh", True)),
        (4, {"local_steps": 4}, ("complete", "eden:1", "fresh", True)),
        (4, {"topology": "ring", "compressor": "qsgd:4"}, ("ring", "qsgd:4", "fresh", True)),
        (4, {"error_feedback": False}, ("complete", "eden:1", "choco", False)),
        (9, {"drift_correction": False}, ("expander", "eden:1", "fresh", False)),
    ],
)
def test_the_choice_follows_the_agent_count_and_keeps_what_was_given(agents, given, expected):
    chosen = choose(agents, given)
    names = "topology", "compressor", "feedback_form", "drift_correction"
    assert tuple(chosen[name] for name in names) == expected and given.items() <= chosen.items()


def test_the_log_has_one_line_and_says_when_an_optimizer_is_left_uncalibrated(caplog):
    with caplog.at_level(logging.INFO, "actc_torch"):
        optimizer = actc.wrap(torch.optim.LBFGS(small_model().parameters()))
    (line,) = caplog.messages
    assert "LBFGS" in line and "uncalibrated" in line and not optimizer.options.calibrate
