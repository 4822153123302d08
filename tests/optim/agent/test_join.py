"""Agents with different numbers of batches need `join()`."""

import pytest

import actc_torch as actc
from tests.harness import flat, launch, outcomes, side_by_side, spread
from tests.problems import idle_until_agreed, loss_at, small_model, train, wrapped


def uneven(rank, options):
    model = small_model()
    optimizer, rounds = wrapped(model, **options), []
    for batches in ([0, 31, 10, 4], [7, 0, 0, 2], [3, 3, 3, 3]):
        train(model, optimizer, rank, range(batches[rank]))
        optimizer.join()
        rounds.append(optimizer.stats()["rounds"])
    idle_until_agreed(optimizer, 1e-3, 600)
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
    optimizer = wrapped(model, timeout=5, **options)
    train(model, optimizer, rank, range(3 if rank == 0 else 9))
    if ending == "averaged":
        with optimizer.averaged(model):
            pass


ENDINGS = {
    "exit": ("exit", {}),
    "averaged": ("averaged", {}),
    "averaged, continuing": ("averaged", {"on_failure": "continue"}),
}


@pytest.fixture(scope="module")
def failures(tmp_path_factory):
    def others(folder, *case):
        return outcomes(stop_early, 3, *case)[1:]

    scenarios = {name: (others, *case) for name, case in ENDINGS.items()}
    return side_by_side(scenarios, tmp_path_factory.mktemp("join"))


@pytest.mark.parametrize("ending", ENDINGS)
def test_without_join_the_error_names_it(failures, ending):
    for failure in failures[ending].value:
        assert failure.matches(actc.ACTCError, "optimizer.join()")
