"""Every graph family brings the agents to agreement."""

import pytest

from actc_torch.topology import FAMILIES
from tests.harness import flat, launch, spread
from tests.problems import idle_until_agreed, small_model, wrapped


def every_family(rank):
    ends = []
    for family in FAMILIES:
        model = small_model(seed=rank)
        optimizer = wrapped(model, topology=family, init="local")
        idle_until_agreed(optimizer, 1e-4, 70)
        ends.append(flat(model))
    return ends


@pytest.mark.parametrize("agents", [1, 2, 3, 5])
def test_every_family_brings_any_number_of_agents_together(agents):
    for ends in zip(*launch(every_family, agents), strict=True):
        assert spread(ends) < 1e-4
