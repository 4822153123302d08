"""Agents with different numbers of batches need `join()`."""

import pytest

import actc_torch as actc
from tests.harness import flat, launch, outcomes, spread
from tests.problems import idle, loss_at, small_model, train, wrapped


def uneven(rank, options):
    model = small_model()
    optimizer, rounds = wrapped(model, **options), []
    for batches in ([0, 31, 10, 4], [7, 0, 0, 2], [3, 3, 3, 3]):
        train(model, optimizer, rank, range(batches[rank]))
        optimizer.join()
        rounds.append(optimizer.stats()["rounds"])
    idle(optimizer, 600)
    return rounds, flat(model), loss_at(model, 9, 0).item()


@pytest.mark.parametrize(
    "options",
    [{}, {"overlap": True, "local_steps": 3}, {"topology": "star", "on_failure": "continue"}],
    ids=str,
)
def test_join_lets_agents_have_different_amounts_of_data(options):
    rounds, parameters, losses = zip(*launch(uneven, 4, options), strict=True)
    assert all(each == rounds[0] for each in rounds)
    assert spread(parameters) < 1e-3
    assert max(losses) < 0.7 * loss_at(small_model(), 9, 0).item()


def stop_early(rank, ending, options):
    model = small_model()
    optimizer = wrapped(model, timeout=2, **options)
    train(model, optimizer, rank, range(3 if rank == 0 else 9))
    if ending == "averaged":
        with optimizer.averaged(model):
            pass


@pytest.mark.parametrize(
    ("ending", "options"),
    [("exit", {}), ("averaged", {}), ("averaged", {"on_failure": "continue"})],
)
def test_without_join_the_error_names_it(ending, options):
    for failure in outcomes(stop_early, 3, ending, options)[1:]:
        assert failure.matches(actc.ACTCError, "optimizer.join()")
