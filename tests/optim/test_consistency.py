"""Agents that do not hold the same model, and parameters that are not what they seem."""

import copy

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.utils._pytree import tree_map_only

import actc_torch as actc
from tests.harness import attempt, flat, launch
from tests.problems import loss_at, small_model, train, train_on_all_data, untuned

AGENTS, STEPS = 2, range(6)
ORDERS = ["abc", "cab"]


class Adapted(nn.Module):
    """LoRA on a frozen base."""

    def __init__(self, seed):
        super().__init__()
        self.base = small_model(seed).requires_grad_(False)
        self.down, self.up = nn.Linear(6, 2, bias=False), nn.Linear(2, 1, bias=False)

    def forward(self, x):
        return self.base(x) + self.up(self.down(x))

    def adapter(self):
        return torch.optim.SGD([self.down.weight, self.up.weight], lr=0.1)


class Stack(nn.ModuleDict):
    """Three layers of one shape, with equal values under each name whatever their order."""

    def __init__(self, order, seed=0):
        super().__init__()
        for name in order:
            torch.manual_seed(ord(name) + seed)
            self[name] = nn.Linear(6, 6)

    def forward(self, x):
        return self["c"](self["b"](self["a"](x).tanh()).tanh())[:, :1]

    def values_by_name(self):
        return flat(p for name in "abc" for p in self[name].parameters())


class Boxed(torch.Tensor):
    """A wrapper subclass, as quantization libraries make."""

    def __new__(cls, inner):
        return torch.Tensor._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype)

    def __init__(self, inner):
        self.inner = inner

    def __tensor_flatten__(self):
        return ["inner"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return Boxed(parts["inner"])

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        args, kwargs = tree_map_only(Boxed, lambda boxed: boxed.inner, (args, kwargs or {}))
        return tree_map_only(torch.Tensor, Boxed, function(*args, **kwargs))


def exact(inner, model=None):
    return untuned(inner, model, compressor="none")


def lora(rank, gives_model, loads_late=False, offset=None):
    model = Adapted(rank + 5 * loads_late if offset is None else 0)
    if offset:
        model.base[0].weight[7, 1] += offset * rank
    optimizer = exact(model.adapter(), model if gives_model else None)
    if loads_late and rank == 0:
        model.load_state_dict(Adapted(0).state_dict())
    optimizer.step()  # with no gradient
    train(model, optimizer, rank, STEPS)
    with optimizer.averaged(model):
        return flat(model)


def with_a_teacher(rank):
    model = nn.ModuleList([student := small_model(), copy.deepcopy(student).requires_grad_(False)])
    optimizer = exact(torch.optim.SGD(student.parameters(), lr=0.1), model)
    train(student, optimizer, rank, STEPS)
    model[1][0].weight.add_(0.01 * rank)
    with optimizer.averaged():
        return flat(model[1][0])


def half_wrapped(rank):
    model = small_model()
    optimizer = exact(torch.optim.SGD(model[0].parameters(), lr=0.1), model)
    loss_at(model, rank, 0).backward()
    for each in (optimizer, torch.optim.SGD(model[2].parameters(), lr=0.1)):
        each.step()
    with optimizer.averaged():
        pass


def shuffled(rank, known, seed=0):
    model = Stack(ORDERS[rank], seed)
    listed = model.named_parameters() if known == "names" else model.parameters()
    optimizer = exact(torch.optim.SGD(listed, lr=0.1), model if known == "model" else None)
    train(model, optimizer, rank, STEPS)
    with optimizer.averaged(model):
        return model.values_by_name()


def equal_by_chance(rank):
    tensors = [nn.Parameter(torch.tensor([x])) for x in ([1.0, 2.0, 3.0], [2.0, 1.0, 4.0])[rank]]
    exact(torch.optim.SGD(tensors, lr=0.1))
    return flat(tensors).tolist()


def boxed(rank, is_trained):
    model = nn.ParameterList([Boxed(torch.full((3,), k + rank + 1.0)) for k in range(2)])
    model.requires_grad_(is_trained).append(torch.zeros(2))
    optimizer = exact(torch.optim.SGD(model.parameters(), lr=0.1), model)
    optimizer.step()
    with optimizer.averaged():
        return [float(model[k].inner[0]) for k in range(2)]


def under_fsdp1(rank, use_orig_params):
    device = torch.device("cpu")
    model = FullyShardedDataParallel(
        small_model(), device_id=device, use_orig_params=use_orig_params
    )
    before = flat(model)
    try:
        actc.ACTCOptimizer(torch.optim.SGD(model.parameters(), lr=0.1))
    finally:
        assert torch.equal(flat(model), before)


def overlapping(rank):
    whole = torch.zeros(8)
    exact(torch.optim.SGD([nn.Parameter(whole), nn.Parameter(whole[2:5])], lr=0.1))


def run_all(rank):
    dist.init_process_group("gloo")
    return {
        "lora": attempt(lora, rank, True),
        "lora, loaded late": attempt(lora, rank, True, loads_late=True),
        "lora, no model": attempt(lora, rank, False),
        "one entry": attempt(lora, rank, False, offset=1e-3),
        "one base": attempt(lora, rank, False, offset=0),
        "teacher": attempt(with_a_teacher, rank),
        "half wrapped": attempt(half_wrapped, rank),
        **{known: attempt(shuffled, rank, known) for known in ("model", "names", "nothing")},
        "nothing, seeded apart": attempt(shuffled, rank, "nothing", 10 * rank),
        **{("boxed", trained): attempt(boxed, rank, trained) for trained in (False, True)},
        **{("fsdp1", views): attempt(under_fsdp1, rank, views) for views in (False, True)},
        "by chance": attempt(equal_by_chance, rank),
        "overlapping": attempt(overlapping, rank),
    }


@pytest.fixture(scope="module")
def results():
    return launch(run_all, AGENTS)


@pytest.mark.parametrize("case", ["lora", "lora, loaded late", "one base"])
def test_a_frozen_base_that_only_rank_0_has_trains_as_under_ddp(results, case):
    model = Adapted(0)
    train_on_all_data(model, model.adapter(), AGENTS, STEPS)
    for agent in results:
        torch.testing.assert_close(agent[case].quiet_value, flat(model), rtol=0, atol=1e-6)


def test_without_the_model_averaged_notices_another_base(results):
    for agent in results:
        words = "base.0.bias", "actc.wrap(optimizer, model)"
        assert agent["lora, no model"].failed(actc.MismatchError, *words)
        assert "frozen parameters base.0.weight differ" in agent["one entry"].warnings[0]


def test_a_frozen_moving_average_is_averaged_too(results):
    expected = flat([small_model()[0].weight + 0.005, small_model()[0].bias])
    for agent in results:
        torch.testing.assert_close(agent["teacher"].quiet_value, expected, rtol=0, atol=1e-6)


def test_parameters_that_a_plain_optimizer_trains_are_named(results):
    assert all("2.bias, 2.weight differ" in agent["half wrapped"].warnings[0] for agent in results)


@pytest.mark.parametrize("known", ["model", "names"])
def test_layers_in_another_order_are_matched_by_name(results, known):
    model = Stack("abc")
    train_on_all_data(model, torch.optim.SGD(model.parameters(), lr=0.1), AGENTS, STEPS)
    for agent in results:
        torch.testing.assert_close(
            agent[known].quiet_value, model.values_by_name(), rtol=0, atol=1e-6
        )


def test_with_no_names_another_order_is_noticed(results):
    for agent in results:
        assert agent["nothing"].failed(actc.MismatchError, "different orders", "number 0 on rank 0")
        assert agent["nothing, seeded apart"].failed(actc.MismatchError, "a.weight on ranks [0]")
        assert agent["by chance"].quiet_value == [1.0, 2.0, 3.0]


def test_wrapper_subclasses_are_copied_if_frozen_and_refused_if_trained(results):
    for agent in results:
        assert agent["boxed", False].quiet_value == [1.0, 2.0]
        assert agent["boxed", True].failed(TypeError, "Boxed wraps other tensors", "freeze it")


@pytest.mark.parametrize("views", [False, True])
def test_fsdp1_is_refused_before_any_shard_is_touched(results, views):
    assert all(agent["fsdp1", views].failed(ValueError, "fully_shard") for agent in results)


def test_overlapping_tensors_are_refused(results):
    assert all(agent["overlapping"].failed(ValueError, "overlap in memory") for agent in results)
