"""Agents start from rank 0's state, or all fail and say what differs."""

import pytest
import torch
import torch.distributed as dist
from torch import nn

import actc_torch as actc
from tests.harness import flat, launch, outcomes, spread
from tests.problems import idle, small_model, train, untuned, wrapped


def disagree(rank):
    odd, messages = rank == 2, []
    changes = [{"topology": "complete"}, {"compressor": "eden:1"}, {"local_steps": 2}, {"seed": 1}]
    for width, options in [(5, {}), *((4, change) for change in changes)]:
        try:
            wrapped(nn.Linear(3, width if odd else 4), **(options if odd else {}))
        except actc.MismatchError as error:
            messages.append(str(error))
    return messages


def test_agents_that_differ_all_fail_at_the_start():
    for shape, *options in launch(disagree, 3):
        assert "parameter 0: float32[4, 3] on ranks [0, 1], float32[5, 3] on ranks [2]" in shape
        for name, message in zip(
            ["topology", "compressor", "local_steps", "seed"], options, strict=True
        ):
            assert f"{name}: " in message and "on ranks [2]" in message


def seeded_apart(rank):
    model = small_model(seed=rank)
    model[0].requires_grad_(False)
    wrapped(model)
    return flat(model), dist.is_initialized()


def test_agents_start_from_rank_zero_and_torch_distributed_is_started():
    for parameters, initialised in launch(seeded_apart, 3):
        assert torch.equal(parameters, flat(small_model(0))) and initialised


def start_apart(rank):
    """Other seeds, another order, a frozen layer outside the optimizer, and used buffers."""
    torch.manual_seed(rank)
    model = nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.Linear(6, 6), nn.Linear(6, 1))
    model[0].requires_grad_(False)
    for _ in range(rank + 1):
        model(torch.randn(4, 6))
    own, trained = flat(model.state_dict().values()), list(model[1:].parameters())
    inner = torch.optim.AdamW(trained[::-1] if rank % 2 else trained)
    optimizer = untuned(inner, torch.compile(model, backend="eager") if rank == 2 else model)
    start = flat(model.state_dict().values())
    train(model, optimizer, rank, range(20))
    return own, start, flat(model)


@pytest.mark.parametrize("agents", [4, 8])
def test_all_start_from_rank_0s_whole_state_and_stay_at_one_model(agents):
    own, starts, ends = zip(*launch(start_apart, agents), strict=True)
    assert spread(own) > 0.1 and all(torch.equal(start, own[0]) for start in starts)
    assert spread(ends) < 1e-5


def differ_in_names(rank):
    model = nn.ModuleDict({"b" if rank else "a": nn.Linear(2, 2)})
    untuned(torch.optim.SGD(model.parameters()), model)


def test_agents_with_other_names_are_told_which():
    for failure in outcomes(differ_in_names, 2):
        assert failure.matches(actc.MismatchError, "a.weight", "b.weight")


def in_subgroups(rank):
    dist.init_process_group("gloo")
    group = [dist.new_group(ranks) for ranks in ([0, 2], [1, 3])][rank % 2]
    model = small_model(rank)
    optimizer = wrapped(model, group=group)
    start = flat(model)
    train(model, optimizer, rank, range(5))
    idle(optimizer)
    return start, flat(model)


def test_subgroups_train_apart():
    starts, ends = zip(*launch(in_subgroups, 4), strict=True)
    assert torch.equal(starts[3], flat(small_model(1)))
    assert max(spread(ends[::2]), spread(ends[1::2])) < 1e-6 < 0.1 < spread(ends)


def unreachable(rank):
    wrapped(small_model(), timeout=3)


def test_a_connection_failure_points_to_the_interface_variable():
    for failure in outcomes(unreachable, 2, environment={"GLOO_SOCKET_IFNAME": "nothing0"}):
        assert failure.matches(actc.PeerError, "GLOO_SOCKET_IFNAME")
