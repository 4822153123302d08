"""The image models, and the saved classifier."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

import actc_torch as actc
from actc_torch.training.classifier import make_model
from tests.harness import ROOT


@pytest.mark.parametrize("name", ["mlp", "mlp:7", "cnn", "resnet18", "squeezenet1_1"])
def test_models_take_small_grey_images(name):
    assert make_model(name, (1, 9, 8), 3)(torch.randn(2, 1, 9, 8)).shape == (2, 3)


def test_a_classifier_of_format_1_opens():
    digits = load_digits()
    classifier = actc.load_run(ROOT / "tests/fixtures/classifier-format-1")
    guesses = classifier.predict(torch.from_numpy(digits.images)[:, None])
    assert np.mean(np.array(guesses) == digits.target.astype(str)) > 0.9
