import copy
import inspect

import pytest
import torch
import torch.distributed as dist
from torch import nn

import actc_torch as actc
from tests.harness import flat, launch, spread
from tests.problems import idle, small_model, train, wrapped

OPTIMIZERS = [
    kind
    for _, kind in inspect.getmembers(torch.optim, inspect.isclass)
    if issubclass(kind, torch.optim.Optimizer) and kind is not torch.optim.Optimizer
]


@pytest.mark.parametrize("kind", OPTIMIZERS, ids=lambda kind: kind.__name__)
def test_alone_it_is_bit_identical_to_the_inner_optimizer(kind):
    def run(wrap):
        torch.manual_seed(0)
        table = nn.Embedding(5, 4, sparse=kind is torch.optim.SparseAdam)
        optimizer, losses = wrap(kind(table.parameters(), lr=0.1)), []

        def closure():
            optimizer.zero_grad()
            (loss := (table(torch.randint(5, (3,))) - 1).square().sum()).backward()
            return loss

        for _ in range(5):
            losses.append(optimizer.step(closure).item())
            optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        return flat(table).tolist(), losses, torch.rand(1)

    assert run(lambda inner: actc.ACTCOptimizer(inner, zeta=0.3, local_steps=2)) == run(lambda o: o)


def test_alone_the_collective_calls_do_nothing():
    model = small_model()
    optimizer = wrapped(model)
    optimizer.load_state_dict(torch.optim.SGD(model.parameters(), lr=0.5).state_dict())
    optimizer.resync()
    optimizer.join()
    optimizer.share_moments()
    with optimizer.averaged(model):
        assert torch.equal(flat(model), flat(small_model()))
    assert optimizer.param_groups[0]["lr"] == 0.5
    assert (optimizer.gather("x"), optimizer.stats()["bytes_sent"]) == ({0: "x"}, 0)
    assert not dist.is_initialized()


@pytest.mark.parametrize(
    "options",
    [{"zeta": 0}, {"zeta": 1.5}, {"zeta": "fast"}, {"local_steps": 0}, {"local_steps": 1.5},
     {"objective": "mean"}, {"init": "zero"}, {"timeout": 0}, {"on_failure": "ignore"},
     {"seed": None}, {"overlap": "yes"}],
    ids=str,
)  # fmt: skip
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        wrapped(small_model(), **options)


def test_it_wraps_an_optimizer_not_parameters():
    with pytest.raises(TypeError, match="wraps a plain optimizer"):
        actc.ACTCOptimizer(small_model().parameters())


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


def watch_the_wire(rank):
    model = small_model()
    optimizer = wrapped(model)
    train(model, optimizer, rank, [0])
    mesh, calls = optimizer.communicator._network.mesh, []
    for name in ("isend", "irecv"):

        def record(tensor, peer, tag, post=getattr(mesh, name)):  # noqa: B008
            calls.append((peer, len(tensor)))
            return post(tensor, peer, tag)

        setattr(mesh, name, record)
    before = optimizer.stats()["bytes_sent"]
    train(model, optimizer, rank, range(3))
    return list(calls), optimizer.stats()["bytes_sent"] - before


def test_a_round_is_one_send_and_one_receive_along_the_edges():
    for rank, (calls, sent) in enumerate(launch(watch_the_wire, 4)):
        assert [peer for peer, _ in calls] == [(rank + 1) % 4, (rank - 1) % 4] * 3
        assert sum(size for _, size in calls[::2]) == sent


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
