"""Each row of the table in docs/from-ddp.md: what DDP's arguments and guarantees become.

A case runs on every agent, and asserts there. Its name is the row's key, in a comment in the table.
"""

import copy
import inspect
import re
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.join import Join
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.utils.checkpoint import checkpoint

import actc_torch as actc
from actc_torch import DistributedDataParallel as DDP
from experiments.processes import ROOT
from tests.harness import attempt, flat, launch, warnings_of

AGENTS, CASES = 3, {}
EXACT = {"overhead": None, "compressor": "none"}
TorchDDP = nn.parallel.DistributedDataParallel


def case(function):
    CASES[function.__name__] = function
    return function


class Net(nn.Module):
    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.first, self.second = nn.Linear(6, 64), nn.Linear(64, 2)
        self.register_buffer("seen", torch.zeros(6))

    def forward(self, inputs):
        if self.training:
            self.seen += inputs.mean(0)
        return self.second(self.first(inputs).tanh())


def batch(rank, step):
    return torch.randn(8, 6, generator=torch.Generator().manual_seed(100 * step + rank))


def sgd(model):
    return torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.5)


def train(model, optimizer, rank, steps=3, forward=None):
    for step in range(steps):
        optimizer.zero_grad()
        (forward or model)(batch(rank, step)).square().mean().backward()
        optimizer.step()
    return flat(model)


def ours(net, options=EXACT, **arguments):
    model = DDP(net, **arguments)
    return model, actc.wrap(sgd(model), model, **options)


def of_all(values):
    gathered = [torch.empty_like(values) for _ in range(AGENTS)]
    dist.all_gather(gathered, values)
    return gathered


def trains_as_ddp(rank, make=Net, loop=train, **arguments):
    """Uncompressed, the mean of SGD's steps is the step for the mean gradient."""
    theirs = TorchDDP(make(), **arguments)
    expected = loop(theirs, sgd(theirs), rank)
    assert torch.allclose(loop(*ours(make(), **arguments), rank), expected, atol=1e-6)


@case
def module(rank):
    model, _ = ours(net := Net())
    assert model.module is net and list(model.state_dict()) == list(TorchDDP(Net()).state_dict())
    assert torch.equal(flat(copy.deepcopy(model)), flat(net))
    with pytest.raises(actc.ACTCError, match=r"optimizer = actc.wrap\("):
        DDP(Net())(batch(rank, 0))


@case
def device_ids(rank):
    model = DDP(Net().to("meta").requires_grad_(False), device_ids=["meta"], dim=0)
    assert model.output_device == "meta" and model.device.type == "meta"
    with pytest.raises(ValueError, match="one device"):
        DDP(Net(), device_ids=[0, 1])
    assert DDP(Net().requires_grad_(False), ["cpu"])(batch(rank, 0)).shape == (8, 2)


@case
def broadcast_buffers(rank):
    for wanted, arguments in (
        (True, {}),
        (False, {"broadcast_buffers": False}),
        (False, {"forward_sync_buffers": False}),
    ):
        model, optimizer = ours(Net(), **arguments)
        train(model, optimizer, rank, 5)
        for step in range(1000 if wanted else 30):
            optimizer.skip_step()
            if step % 20 == 0 and torch.equal(*of_all(model.module.seen)[::2]):
                break
        assert torch.equal(*of_all(model.module.seen)[::2]) == wanted == model.broadcast_buffers
        optimizer.close()


@case
def init_sync(rank):
    ours(net := Net(rank), init_sync=True)
    assert torch.equal(flat(net), flat(Net(0)))
    with pytest.raises(actc.MismatchError, match=r"second\.weight"):
        net.second = nn.Linear(64, 2 + rank)
        ours(net)


@case
def process_group(rank):
    pair = dist.new_group([0, 1])
    if rank < 2:
        trained = train(*ours(Net(), EXACT | {"group": pair}, process_group=pair), rank)
        theirs = TorchDDP(Net(), process_group=pair)
        assert torch.allclose(trained, train(theirs, sgd(theirs), rank), atol=1e-6)
    model, _optimizer = ours(Net(), process_group=pair if rank < 2 else None)
    if rank < 2:
        with pytest.raises(actc.ACTCError, match="group=process_group"):
            model(batch(rank, 0))


@case
def device_mesh(rank):
    trains_as_ddp(rank, device_mesh=dist.init_device_mesh("cpu", (AGENTS,)))


@case
def buckets(rank):
    trains_as_ddp(rank, bucket_cap_mb=1, gradient_as_bucket_view=True, static_graph=True)
    plain = train(*ours(Net()), rank)
    more = {"bucket_cap_mb_list": [1], "batched_grad_copy": True, "check_reduction": True}
    more |= {"delay_all_reduce_named_params": [], "param_to_hook_all_reduce": None}
    assert torch.equal(train(*ours(Net(), skip_all_reduce_unused_params=True, **more), rank), plain)


@case
def find_unused_parameters(rank):
    class Branching(Net):
        def forward(self, inputs):
            return super().forward(inputs) if rank else self.first(inputs)

    trains_as_ddp(rank, Branching, find_unused_parameters=True)


@case
def mixed_precision(rank):
    with pytest.raises(ValueError, match=r"torch\.autocast"):
        DDP(Net(), mixed_precision=object())


@case
def no_sync(rank):
    def accumulating(model, optimizer, rank):
        with model.no_sync():
            assert not model.require_backward_grad_sync
            model(batch(rank, 0)).square().mean().backward()
        model(batch(rank, 1)).square().mean().backward()
        optimizer.step()
        return flat(model)

    trains_as_ddp(rank, loop=accumulating)


@case
def join(rank):
    def uneven(model, optimizer, rank):
        optimizer.param_groups[0]["momentum"] = 0
        with model.join():
            train(model, optimizer, rank, 2 + rank)
        return flat(model)

    trains_as_ddp(rank, loop=uneven)
    model, _optimizer = ours(Net())
    for arguments in (
        {"throw_on_early_termination": True},
        {"divide_by_initial_world_size": False},
    ):
        with pytest.raises(ValueError, match="request_stop"), model.join(**arguments):
            pass
    with pytest.raises(TypeError, match=r"with model\.join\(\)"):
        Join([model])


@case
def register_comm_hook(rank):
    with pytest.raises(TypeError, match="would never run"):
        DDP(Net()).register_comm_hook(None, print)


@case
def ignored(rank):
    def with_own_head():
        net = Net(rank)
        DDP._set_params_and_buffers_to_ignore_for_model(net, ["second.weight", "seen"])
        return net

    trains_as_ddp(rank, with_own_head)
    model, optimizer = ours(net := with_own_head())
    train(model, optimizer, rank)
    own = flat([net.second.weight, net.seen])
    with optimizer.averaged(model):
        assert torch.equal(flat([net.second.weight, net.seen]), own)


@case
def equal_weights(rank):
    model, optimizer = ours(net := Net(), {"cycle": 4, "delay": 1})
    own = train(model, optimizer, rank, 10)
    assert not torch.equal(*of_all(own)[:2])
    with torch.no_grad():
        assert torch.equal(*of_all(model.eval()(batch(0, 0)))[:2])
    model.train()
    assert torch.equal(*of_all(flat(net))[:2])
    model(batch(rank, 0))
    assert torch.equal(flat(net), own)


@case
def equal_gradients(rank):
    model, optimizer = ours(Net())
    model(batch(rank, 0)).square().mean().backward()
    norms = of_all(nn.utils.clip_grad_norm_(model.parameters(), 1.0))
    optimizer.step() if rank else optimizer.skip_step()
    assert norms[0] != norms[1] and torch.allclose(*of_all(flat(model))[:2], atol=1e-6)


@case
def timeout(rank):
    patient = dist.new_group(timeout=timedelta(hours=2))
    assert ours(Net(), EXACT | {"group": patient})[1].options.timeout == 7200
    assert ours(Net(), EXACT | {"group": patient, "timeout": 50})[1].options.timeout == 50
    assert ours(Net())[1].options.timeout == dist.default_pg_timeout.total_seconds()


@case
def synchronisation_points(rank):
    model, optimizer = ours(Net())
    train(model, optimizer, rank, 1)
    if rank == 0:  # under DDP each of these would wait for the others
        model(batch(rank, 0)).sum().backward()
        assert torch.autograd.grad(model(batch(rank, 1)).sum(), model.module.first.bias)[0].any()
    assert optimizer.gather(optimizer.steps) == dict.fromkeys(range(AGENTS), 1)


@case
def order_and_strides(rank):
    net = Net()
    if rank == 1:
        net.first = net._modules.pop("first")
        net.first.weight.data = net.first.weight.data.T.contiguous().T
    train(*ours(net), rank)
    train(*ours(plain := Net()), rank)
    assert torch.allclose(net.first.weight, plain.first.weight, atol=1e-6)


@case
def added_parameters(rank):
    model, optimizer = ours(net := Net())
    train(model, optimizer, rank)
    net.third = nn.Linear(2, 2)
    optimizer.add_param_group({"params": list(net.third.parameters())})
    with pytest.raises(actc.ACTCError, match="resync"):
        optimizer.step()
    optimizer.resync()
    train(model, optimizer, rank, forward=lambda inputs: net.third(model(inputs)))
    assert torch.allclose(*of_all(flat(net.third))[:2], atol=1e-6)


@case
def mixed_types(rank):
    class Mixed(Net):
        def forward(self, inputs):
            return self.second(self.first(inputs).double())

    trains_as_ddp(rank, lambda: (net := Mixed(), net.second.double())[0])


@case
def activation_checkpointing(rank):
    class Recomputing(Net):
        def forward(self, inputs):
            return checkpoint(self.second, self.first(inputs), use_reentrant=True)

    trains_as_ddp(rank, Recomputing)


@case
def sync_batch_norm(rank):
    net = nn.SyncBatchNorm.convert_sync_batchnorm(nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6)))
    assert any("waits for all agents" in each for each in warnings_of(lambda: ours(net)))


@case
def zero(rank):
    model = DDP(Net())
    with pytest.raises(ValueError, match="divides its work"):
        actc.wrap(ZeroRedundancyOptimizer(model.parameters(), torch.optim.SGD, lr=0.1), model)


def run_cases(rank):
    dist.init_process_group("gloo")
    return {name: attempt(function, rank) for name, function in CASES.items()}


@pytest.fixture(scope="module")
def results():
    return launch(run_cases, AGENTS)


@pytest.mark.parametrize("name", CASES)
def test_the_row_holds(results, name):
    assert all(agent[name].value is None for agent in results)


def test_the_table_has_these_rows_and_names_every_argument_of_ddp():
    page = (ROOT / "docs" / "from-ddp.md").read_text()
    assert sorted(re.findall(r"<!-- test: (\w+) -->", page)) == sorted(CASES)
    theirs, own = (list(inspect.signature(kind).parameters) for kind in (TorchDDP, DDP))
    assert theirs == own[: len(theirs)] and all(f"`{name}`" in page for name in theirs)
