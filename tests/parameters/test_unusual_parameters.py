"""Parameters with no gradient, a compiler's name, or an unusual layout or dtype."""

import pytest
import torch
from torch import nn

import actc_torch as actc
from actc_torch.parameters import layout
from tests.harness import flat, launch, spread
from tests.problems import idle, loss_at, small_model, train, wrapped


def sometimes_unused(rank):
    model, extra = small_model(), torch.zeros(3, requires_grad=True)
    optimizer = actc.ACTCOptimizer(torch.optim.Adam([*model.parameters(), extra], lr=0.01))
    for step in range(10):
        optimizer.zero_grad()
        (loss_at(model, rank, step) + (extra.sum() if rank == 0 and step % 2 else 0)).backward()
        optimizer.step()
    optimizer.share_moments()
    idle(optimizer)
    return extra.detach(), optimizer.state[model[0].weight]["exp_avg_sq"]


def test_a_parameter_may_lack_a_gradient_on_some_agents():
    extras, moments = zip(*launch(sometimes_unused, 3), strict=True)
    assert spread(extras) < 1e-6 and extras[2].max() < -0.01
    assert spread(moments) < 1e-9 and moments[0].min() > 0


def compiled_on_one(rank, folder):
    model = small_model()
    forward = torch.compile(model, backend="eager") if rank else model
    optimizer = wrapped(forward)
    if rank:
        optimizer.step = torch.compile(optimizer.step, backend="eager")
    train(forward, optimizer, rank, range(4))
    actc.save_checkpoint(folder, forward, optimizer)
    twin = small_model(1)
    actc.load_checkpoint(folder, twin, wrapped(twin))
    assert torch.equal(flat(twin), flat(model))
    idle(optimizer)
    return flat(model)


def test_torch_compile_may_rename_parameters(tmp_path):
    assert spread(launch(compiled_on_one, 2, tmp_path)) < 1e-6


def odd_tensors(rank, options):
    layout.CHUNK = 8192
    torch.manual_seed(rank)
    tensors = {
        "channels last": torch.randn(40, 30, 3, 3).to(memory_format=torch.channels_last),
        "transposed": torch.randn(130, 70).t() if rank else torch.randn(70, 130),
        "strided": torch.randn(18_000)[::2],
        "scalar": torch.randn(()),
        "empty": torch.randn(0, 3),
        "half": torch.randn(50).half(),
        "bfloat": torch.randn(9000).bfloat16(),
        "double": torch.randn(7).double(),
        "complex": torch.randn(5, dtype=torch.complex64),
        "embedding": torch.randn(10, 4),
    }
    tensors = {name: nn.Parameter(tensor) for name, tensor in tensors.items()}
    alias, frozen = nn.Parameter(tensors["half"].data), nn.Parameter(torch.ones(10**5), False)
    inner = torch.optim.SGD([*tensors.values(), alias, frozen], lr=1.0)
    before = {name: (t.detach().clone(), t.stride(), t.data_ptr()) for name, t in tensors.items()}
    optimizer = actc.ACTCOptimizer(inner, init="local", **options)
    nn.functional.embedding(
        torch.tensor([rank]), tensors["embedding"], sparse=True
    ).sum().backward()
    optimizer.step()
    before["embedding"][0][rank] -= 1
    idle(optimizer, 40)
    assert all((t.stride(), t.data_ptr()) == before[name][1:] for name, t in tensors.items())
    stats = optimizer.stats()
    starts, ends = {n: b[0] for n, b in before.items()}, {n: t.detach() for n, t in tensors.items()}
    return starts, ends, stats["bytes_uncompressed"] // stats["steps"]


@pytest.mark.parametrize("options", [{}, {"error_feedback": True}], ids=str)
def test_odd_parameters_are_exchanged_once_and_keep_their_layout(options):
    starts, ends, sizes = zip(
        *launch(odd_tensors, 3, {"compressor": "none", **options}), strict=True
    )
    assert sizes[0] == sum(tensor.nbytes for tensor in starts[0].values())
    for name, end in ends[1].items():
        wide = torch.complex128 if end.is_complex() else torch.float64
        mean = sum(start[name].to(wide) for start in starts) / 3
        tolerance = {"half": 2e-3, "bfloat": 2e-2, "double": 1e-10}.get(name, 1e-5)
        torch.testing.assert_close(end, mean.to(end.dtype), rtol=0, atol=tolerance)
