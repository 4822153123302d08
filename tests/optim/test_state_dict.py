"""`state_dict()` and `load_state_dict()` are local and exact, and a wrong state is named."""

import copy
import io

import pytest
import torch

import actc_torch as actc
from tests.harness import flat, launch, warnings_of
from tests.problems import loss_at, small_model, train, wrapped


def through_a_file(state):
    torch.save(state, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def peek_on_one_rank(rank):
    ends = []
    for peeking in (False, True):
        model = small_model()
        optimizer = wrapped(model, momentum=0.9, overlap=True, local_steps=2)
        for step in range(7):
            if peeking and rank == 0:
                optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
            train(model, optimizer, rank, [step])
        ends.append(flat(model))
    return ends


def test_state_dicts_do_not_communicate_and_load_with_weights_only():
    for plain, peeked in launch(peek_on_one_rank, 3):
        assert torch.equal(plain, peeked)


def half_run(rank, model, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        loss_at(lambda x: model(x.bfloat16()).float(), rank, step).backward()
        optimizer.step()


def resume_in_bfloat16(rank, options):
    model, twin = small_model().bfloat16(), small_model(1).bfloat16()
    optimizer = wrapped(model, momentum=0.9, **options)
    half_run(rank, model, optimizer, range(5))
    saved = through_a_file([model.state_dict(), optimizer.state_dict()])
    half_run(rank, model, optimizer, range(5, 10))
    resumed = wrapped(twin, momentum=0.9, **options)
    resumed.load_state_dict(saved[1])
    twin.load_state_dict(saved[0])
    half_run(rank, twin, resumed, range(5, 10))
    return flat(model), flat(twin), {key for state in resumed.state.values() for key in state}


@pytest.mark.parametrize("options", [{}, {"error_feedback": True}], ids=str)
def test_loading_does_not_cast_the_state_to_the_parameters_type(options):
    for unbroken, resumed, keys in launch(resume_in_bfloat16, 2, options):
        assert torch.equal(unbroken, resumed) and keys == {"momentum_buffer"}


def wrong_states(rank):
    model = small_model()
    optimizer, states, messages = wrapped(model), [], []
    for step in range(3):
        train(model, optimizer, rank, [step])
        states.append(through_a_file(optimizer.state_dict()))
    theirs = copy.deepcopy(states[0])
    theirs["actc"]["agent"] = 2 if rank == 1 else 1
    for state in (theirs, states[rank % 2]):
        try:
            optimizer.load_state_dict(state)
            optimizer.step()
        except actc.CheckpointError as error:
            messages.append(str(error))
    optimizer.load_state_dict(states[0])  # without the model of that step
    return messages + warnings_of(optimizer.step)


def test_another_ranks_state_or_mixed_steps_are_named():
    for rank, (other, mixed, stale) in enumerate(launch(wrong_states, 3)):
        assert f"state of rank {2 if rank == 1 else 1}, loaded on rank {rank}" in other
        assert "round 1 of run" in mixed and "round 2 of run" in mixed
        assert "not those that its optimizer state was saved with" in stale
