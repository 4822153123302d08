"""A stop request ends all agents at the same step."""

import pytest

from tests.harness import launch
from tests.problems import small_model, train, wrapped


def ask_to_stop(rank, options):
    model = small_model()
    optimizer, stops = wrapped(model, **options), []
    for step in range(70):
        if (rank, step) in ((2, 5), (0, 6), (3, 40)):
            optimizer.request_stop()
        train(model, optimizer, rank, [step])
        stops += [step] * optimizer.should_stop
    return stops


@pytest.mark.parametrize("options", [{}, {"overlap": True, "local_steps": 2}], ids=str)
def test_a_stop_request_reaches_all_agents_at_one_step(options):
    stops = launch(ask_to_stop, 4, options)
    assert len(stops[0]) == 2 and stops == [stops[0]] * 4
