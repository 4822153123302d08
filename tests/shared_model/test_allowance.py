"""How a member divides its spare bytes between newcomers."""

import pytest

from actc_torch.shared_model import serving
from actc_torch.shared_model.serving import Allowance


@pytest.fixture(autouse=True)
def without_waiting(monkeypatch):
    monkeypatch.setattr(serving, "_KEEP_ALIVE", 0)


def serve(bucket, grant, steps, newcomers):
    """The bytes that each gets. They take turns at asking, for as long as any gets something."""
    replies = {k: bucket.paced(memoryview(bytes(2 * grant * steps)), k) for k in newcomers}
    received = dict.fromkeys(newcomers, 0)
    for _ in range(steps):
        bucket.grant(grant)
        while any(pieces := [next(replies[k]) for k in newcomers]):
            for k, piece in zip(newcomers, pieces, strict=True):
                received[k] += len(piece or b"")
    return received


@pytest.mark.parametrize("grant", [1500, 6000, 800_000])
def test_the_lowest_rank_gets_nearly_all_and_the_sum_stays_within_the_grants(grant):
    received = serve(Allowance(), grant, 40, [5, 2, 7])
    total = sum(received.values())
    assert received[2] > 0.9 * total and 0.7 < total / (40 * grant) <= 1


@pytest.mark.parametrize("grant", [1500, 6000, 800_000])
def test_what_the_first_leaves_unused_goes_to_the_next(grant):
    serve(bucket := Allowance(), grant, 3, [2])
    assert serve(bucket, grant, 40, [5])[5] > 0.8 * 40 * grant
    assert bucket.newcomers(members=[0, 1]) == [2, 5]


def test_only_a_newcomer_for_which_training_waits_has_no_limit():
    (bucket := Allowance()).lift([5])
    replies = {k: bucket.paced(memoryview(bytes(10_000)), k) for k in (2, 5)}
    assert next(replies[2]) is None and len(next(replies[5])) == 10_000


@pytest.mark.parametrize(("alone", "saved"), [([True] * 30, 30), ([True] * 30 + [False], 2)])
def test_an_agent_saves_its_grants_only_while_it_is_alone(alone, saved):
    bucket = Allowance()
    for is_alone in alone:
        bucket.grant(100_000, is_alone)
    sent = sum(map(len, iter(bucket.paced(memoryview(bytes(10**7)), 1).__next__, None)))
    assert sent == pytest.approx(saved * 100_000, rel=0.01)
