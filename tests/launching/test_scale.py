"""What many agents, or distant ones, cost each other across network namespaces."""

import pytest

from experiments import scale
from tests.needs import needs_delays, needs_namespaces


@needs_namespaces
def test_an_agents_connections_and_load_on_the_store_do_not_follow_their_number():
    few, many = scale.load_of(4, 3), scale.load_of(16, 3)
    assert max(few.error, many.error) < 1e-4
    assert many.connections <= 2 * 7 + 2  # its neighbours, while each is arranged, and the store
    assert many.requests == pytest.approx(few.requests, rel=0.35)
    assert many.bytes == pytest.approx(few.bytes, rel=0.35)


@needs_delays
def test_agents_far_apart_lose_one_and_take_it_back_with_no_more_threads():
    absence = scale.lose_one_far_away(3, timeout=5)
    assert absence.threads_after <= absence.threads_before
