"""What a release has named stays importable from where it was, with its methods.

Each line of the fixture is `module:name`, and then the public attributes of a class.
"""

import importlib
from pathlib import Path

import pytest
import torch

import actc_torch as actc

LINES = (Path(__file__).parents[1] / "fixtures/released-names.txt").read_text().splitlines()
RELEASED = {place: attributes for place, *attributes in map(str.split, LINES)}


@pytest.mark.parametrize("place", [each for each in RELEASED if "integrations" not in each])
def test_a_released_name_imports_and_has_its_attributes(place):
    module, name = place.split(":")
    found = getattr(importlib.import_module(module), name)
    assert [each for each in RELEASED[place] if not hasattr(found, each)] == []


def test_the_integrations_are_still_listed():
    """Their own tests import them, which takes the frameworks."""
    released = {place.split(":")[1] for place in RELEASED if "integrations" in place}
    assert released and released <= set(importlib.import_module("actc_torch.integrations").__all__)


def test_an_optimizer_has_a_communicator_of_the_released_class():
    optimizer = actc.ACTCOptimizer(torch.optim.SGD([torch.zeros(1, requires_grad=True)]))
    assert type(optimizer.communicator) is actc.communicator.ACTCCommunicator
