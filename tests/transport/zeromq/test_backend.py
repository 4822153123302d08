"""torch.distributed between hosts gives what it gives under gloo."""

import os
import shlex

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.nn.parallel import DistributedDataParallel

from actc_torch.transport.zeromq import redirection
from tests.commands import fresh, output_of, started
from tests.harness import ZEROMQ, attempt, flat, launch
from tests.launching.joining import line_to_paste
from tests.needs import needs_linux
from tests.problems import loss_at, small_model, train, wrapped

RANKS = 3


def numbers(rank, *shape, dtype=torch.float32):
    return torch.randint(-9, 9, shape, generator=torch.Generator().manual_seed(rank)).to(dtype)


def reductions(rank):
    found = []
    for op in (dist.ReduceOp.SUM, dist.ReduceOp.PRODUCT, dist.ReduceOp.MIN, dist.ReduceOp.MAX):
        for values in (
            numbers(rank),
            numbers(rank, 100_001),
            numbers(rank, 3, 4, dtype=torch.int64),
        ):
            dist.all_reduce(values, op)
            found.append(values)
    work = dist.all_reduce(later := numbers(rank, 5, dtype=torch.bfloat16), async_op=True)
    dist.reduce(reduced := numbers(rank, 5), 1)
    with torch.inference_mode():
        dist.all_reduce(metric := numbers(rank, 2))
    work.wait()
    return [*found, later, reduced * (rank == 1), metric.clone()]


def movements(rank):
    found = [numbers(rank, size) for size in (1, 100_001)]
    for values in found:
        dist.broadcast(values, 2)
    dist.all_gather(gathered := [torch.zeros(2, 2) for _ in range(RANKS)], numbers(rank, 2, 2))
    dist.all_gather_into_tensor(joined := torch.zeros(2 * RANKS), numbers(rank, 2))
    dist.reduce_scatter_tensor(part := torch.zeros(2), numbers(rank, 2 * RANKS))
    dist.all_to_all_single(crossed := torch.zeros(2 * RANKS), numbers(rank, 2 * RANKS))
    at_root = [torch.zeros(2) for _ in range(RANKS)]
    dist.gather(numbers(rank, 2), at_root if rank == 1 else None, 1)
    dist.scatter(share := torch.zeros(2), at_root if rank == 1 else None, 1)
    works = [dist.isend(numbers(rank, 2**19), (rank + 1) % RANKS)]
    works.append(dist.irecv(passed := torch.zeros(2**19), (rank - 1) % RANKS))
    assert all(work.wait() for work in works)
    return [*found, *gathered, joined, part, crossed, *at_root, share, passed]


def objects(rank):
    dist.all_gather_object(everyones := [None] * RANKS, {"rank": rank, "text": "x" * rank})
    dist.broadcast_object_list(told := [f"from {rank}"], 1)
    return [everyones, told]


def groups(rank):
    pair, values = dist.new_group([0, 2]), numbers(rank, 3)
    if rank != 1:
        dist.all_reduce(values, group=pair)
    mesh = init_device_mesh("cpu", (RANKS, 1), mesh_dim_names=("across", "within"))
    for name in mesh.mesh_dim_names:
        dist.all_reduce(values, group=mesh.get_group(name))
    return [values, dist.get_backend(mesh.get_group("within"))]


def ddp(rank):
    model = DistributedDataParallel(small_model(rank))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    for step in range(3):
        optimizer.zero_grad()
        loss_at(model, rank, step).backward()
        optimizer.step()
    return [flat(model).float()]


CASES = [reductions, movements, objects, groups, ddp]


def use_all(rank):
    redirection.install()  # the fork server imported the package before there was a launcher
    dist.init_process_group("gloo")
    found = {case: attempt(case, rank) for case in CASES}
    dist.barrier()
    if "ACTC_ROUTER" in os.environ:
        found["shapes"] = attempt(dist.all_reduce, torch.zeros(1 + rank))
        found["dead"] = attempt(dist.barrier) if rank else None
    dist.destroy_process_group()
    return found


@pytest.fixture(scope="module")
def results():
    return launch(use_all, RANKS, environment=ZEROMQ), launch(use_all, RANKS)


@pytest.mark.parametrize("case", CASES)
def test_each_call_gives_what_gloo_gives(results, case):
    for ours, gloos in zip(*results, strict=True):
        for own, other in zip(ours[case].value, gloos[case].value, strict=True):
            assert torch.allclose(own, other, atol=1e-6) if torch.is_tensor(own) else own == other


def test_other_shapes_and_a_rank_that_has_left_are_errors(results):
    assert all(each["shapes"].failed(RuntimeError, "same shapes") for each in results[0])
    assert all(each["dead"].failed(RuntimeError, "has ended") for each in results[0][1:])


SCRIPT = """
import os, sys
assert "torch" not in sys.modules or os.environ["RANK"] != "0"
import neighbour
from torch.distributed import all_reduce, barrier, get_backend, init_process_group, new_group
import torch

init_process_group("gloo")
within = [new_group(ranks) for ranks in ([0], [1, 2])][os.environ["RANK"] != "0"]
barrier()
all_reduce(metric := torch.tensor(1.0 + int(os.environ["RANK"])))
all_reduce(metric, group=within)
print("result", metric.item(), get_backend(), get_backend(within), sys.argv[1:], __name__)
"""


@needs_linux
def test_a_script_that_knows_nothing_of_us_runs_unchanged_under_actc_launch(tmp_path):
    """The first host has a fresh interpreter. The second has two agents, which share gloo."""
    (script := tmp_path / "job.py").write_text(SCRIPT)
    (tmp_path / "neighbour.py").touch()
    command = ["actc", "launch", "--invite", "--port", 0, "--address", "127.0.0.1", script, "-x"]
    with started(command, fresh() | {"XDG_CACHE_HOME": str(tmp_path)}) as first:
        words = shlex.split(line_to_paste(first))
        assert len(list(tmp_path.glob("actc/secrets/*"))) == 1
        with started([*words[:4], "--agents-per-host", 2, *words[4:]]) as second:
            ours, theirs = output_of(first), output_of(second)
    assert "result 6.0 actc gloo ['-x'] __main__" in ours and theirs.count("result 12.0 actc") == 2
    assert "job is open" not in ours + theirs and not list(tmp_path.glob("actc/secrets/*"))


def train_with_fixed_options(rank):
    found = []
    for options in (
        {"compressor": "eden:2", "overlap": True},
        {"cycle": 3, "parts": 2, "delay": 2},
    ):
        model = small_model()
        train(model, optimizer := wrapped(model, **options), rank, range(20))
        optimizer.close()
        found.append(flat(model))
    return torch.cat(found)


def test_both_engines_give_the_same_parameters_bit_for_bit():
    ours, gloos = (launch(train_with_fixed_options, RANKS, environment=e) for e in (ZEROMQ, {}))
    assert all(map(torch.equal, ours, gloos))
