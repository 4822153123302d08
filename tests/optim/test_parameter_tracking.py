"""Loops that switch `requires_grad` on and off."""

import copy

import pytest
import torch

from tests.harness import attempt, flat, launch, spread
from tests.problems import idle_until_agreed, loss_at, small_model, train_on_all_data, untuned

AGENTS, STEPS = 3, 8

#: Whether the first and the last layer train, by rank and step.
PATTERNS = {
    "in turns": lambda rank, step: (step % 2 == 0, step % 2 == 1),
    "late": lambda rank, step: (step >= 3, True),
    "once": lambda rank, step: (step == 2, True),
    "on one agent": lambda rank, step: (rank == 2 and step in (1, 4), True),
    "by rank": lambda rank, step: (rank % 2 == 0, rank % 2 == 1),
}
SPARSE = {
    "ring": {"topology": "directed-ring"},
    "overlap": {"topology": "directed-ring", "overlap": True, "local_steps": 2},
    "continue": {"topology": "star", "on_failure": "continue"},
}


def switch(model, pattern, rank, step):
    for layer, trains in zip(model[::2], PATTERNS[pattern](rank, step), strict=True):
        layer.requires_grad_(trains)


def run(model, optimizer, pattern, rank, steps, freezes_before_step=False):
    for step in steps:
        optimizer.zero_grad()
        switch(model, pattern, rank, step)
        loss_at(model, rank, step).backward()
        if freezes_before_step:
            model.requires_grad_(False)
        optimizer.step()


def build(pattern, rank, kind=torch.optim.SGD, **options):
    switch(model := small_model(), pattern, rank, 0)
    return model, untuned(kind(model.parameters(), lr=0.05), model, **options)


def exactly(rank, pattern, **how):
    model, optimizer = build(pattern, rank, compressor="none")
    run(model, optimizer, pattern, rank, range(STEPS), **how)
    return flat(model)


def compressed(rank, pattern, **options):
    model, optimizer = build(pattern, rank, **options)
    run(model, optimizer, pattern, rank, range(STEPS if rank else STEPS - 3))
    optimizer.join()
    with optimizer.averaged():
        mean = flat(model)
    idle_until_agreed(optimizer, 2e-3, 160 if options else 40)
    optimizer.close()
    return mean, flat(model)


def resumed(rank):
    model, optimizer = build("in turns", rank, torch.optim.Adam)
    run(model, optimizer, "in turns", rank, range(5))
    saved = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    twin, second = build("in turns", rank, torch.optim.Adam)
    twin.load_state_dict(saved[0])
    second.load_state_dict(saved[1])
    for each in ((model, optimizer), (twin, second)):
        run(*each, "in turns", rank, range(5, 10))
    return torch.equal(flat(model), flat(twin))


def run_all(rank):
    results = {pattern: attempt(exactly, rank, pattern) for pattern in PATTERNS}
    results["frozen for the step"] = attempt(exactly, rank, "late", freezes_before_step=True)
    results |= {n: attempt(compressed, rank, "on one agent", **o) for n, o in SPARSE.items()}
    results["wrap"] = attempt(compressed, rank, "on one agent")
    return results | {"resumed": attempt(resumed, rank)}


@pytest.fixture(scope="module")
def results():
    return launch(run_all, AGENTS)


@pytest.mark.parametrize("case", [*PATTERNS, "frozen for the step"])
def test_it_trains_as_with_all_reduced_gradients(results, case):
    model, pattern = small_model(), case if case in PATTERNS else "late"
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
    train_on_all_data(
        model, optimizer, AGENTS, range(STEPS), lambda *at: switch(model, pattern, *at)
    )
    for agent in results:
        torch.testing.assert_close(agent[case].quiet_value, flat(model), rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", [*SPARSE, "wrap"])
def test_what_one_agent_unfreezes_reaches_all_on_any_graph(results, name):
    means, ends = zip(*(agent[name].quiet_value for agent in results), strict=True)
    start = flat(small_model()[0])
    assert spread(means) == 0 and spread(ends) < 2e-3
    assert (ends[0][: len(start)] - start).abs().max() > 3e-3
    torch.testing.assert_close(ends[0], means[0], rtol=0, atol=5e-3)


def test_such_a_loop_resumes_exactly(results):
    assert all(agent["resumed"].quiet_value for agent in results)
