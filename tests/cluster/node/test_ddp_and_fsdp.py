"""Two nodes of two processes: DDP or FSDP2 within each, and ACTC between them."""

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer

import actc_torch as actc
from actc_torch.integrations import own_state
from tests.cluster.node.nodes import PROCESSES, WAYS, two_nodes, within_nodes
from tests.harness import attempt, flat, launch, spread
from tests.problems import Lion, loss_at, small_model, train, train_on_all_data, untuned

STEPS = range(6)


def whole(model):
    values = model.state_dict().values()
    return flat(v.full_tensor() if hasattr(v, "full_tensor") else v for v in values)


def build(way, mesh, /, seed=0, kind=torch.optim.SGD, **options):
    model = within_nodes(small_model(seed), way, mesh)
    return model, untuned(kind(model.parameters(), lr=0.05), model, **options)


def exactly(rank, way, mesh, named):
    options = {"mesh": {"mesh": mesh}, "group": {"group": mesh.get_group("nodes")}}.get(named, {})
    model, optimizer = build(way, mesh, seed=rank // 2, compressor="none", **options)
    train(model, optimizer, rank, STEPS)
    sent = optimizer.stats()["bytes_uncompressed"] // len(STEPS)
    return whole(model), sent, (optimizer.rank, optimizer.world_size)


def average(rank, way, mesh):
    """The mean, the loss inside and after the block, and the end with and without looking."""
    ends = []
    for looks in (False, True):
        model, optimizer = build(way, mesh, local_steps=4)
        train(model, optimizer, rank, STEPS)
        if looks:
            own = whole(model)
            with torch.no_grad():
                loss_at(model, 9, 0)  # FSDP2 keeps the gathered parameters after this
                with optimizer.averaged():
                    mean, loss = whole(model), loss_at(model, 9, 0).item()
        train(model, optimizer, rank, range(6, 9))
        ends.append(whole(model))
    return own, mean, loss, torch.equal(*ends)


def resume(rank, way, mesh, folder, kind):
    model, optimizer = build(way, mesh, kind=kind, log_dir=folder / "charts")
    for step in range(4):
        train(model, optimizer, rank, [step])
        actc.save_checkpoint(folder, model, optimizer, keep=2)
    train(model, optimizer, rank, range(4, 8))
    twin, second = build(way, mesh, seed=1, kind=kind)
    step = actc.load_checkpoint(folder, twin, second).step
    train(twin, second, rank, range(4, 8))
    is_exact = torch.equal(whole(model), whole(twin))
    dist.barrier()
    names = sorted(str(p.relative_to(folder)) for p in folder.glob("step-*4/*"))
    dist.barrier()
    if rank == 0:  # as if one process of each node had died before it saved
        for path in folder.glob("step-*4/*-part-1.ckpt"):
            path.unlink()
    dist.barrier()
    fallback = attempt(actc.load_checkpoint, folder, twin, second).value.step
    return step, is_exact, names, fallback, len(list((folder / "charts").iterdir()))


def beside_a_stale_file(rank, mesh, folder):
    """Rank 3 finds its file of an earlier run, from the same step. Which files are loaded?"""
    path = folder / own_state.file_name()
    for seed in (0, 1):
        model, optimizer = build("DDP", mesh, seed)
        train(model, optimizer, rank, range(3))
        if (rank, seed) != (3, 1):
            own_state.save(path, model, [optimizer])
    loaded = []
    optimizer.register_load_state_dict_post_hook(loaded.append)
    own_state.load(path, model, [optimizer])
    return bool(loaded)


def through_dcp(rank, mesh, folder):
    def state_of(*parts):
        return dict(
            zip(("model_state_dict", "optim_state_dict"), get_state_dict(*parts), strict=True)
        )

    model, optimizer = build("FSDP2", mesh, kind=torch.optim.Adam)
    train(model, optimizer, rank, STEPS)
    with optimizer.averaged():
        saved = whole(model)
        dcp.save(state_of(model, optimizer), checkpoint_id=folder)
    model, optimizer = build("FSDP2", mesh, seed=1, kind=torch.optim.Adam)
    dcp.load(state := state_of(model, optimizer), checkpoint_id=folder)
    set_state_dict(model, optimizer, **state)
    optimizer.param_groups[0]["lr"], steps = 0.0, optimizer.steps
    train(model, optimizer, rank, range(4))
    return steps, torch.equal(whole(model), saved)


def stop(rank, way, mesh):
    model, optimizer = build(way, mesh)
    while not optimizer.should_stop and optimizer.steps < 20:
        if (rank, optimizer.steps) == (3, 2):
            optimizer.request_stop()
        train(model, optimizer, rank, [0])
    return optimizer.steps


def as_released(rank, mesh, **options):
    model = within_nodes(small_model(), "DDP", mesh)
    optimizer = actc.ACTCOptimizer(torch.optim.SGD(model.parameters(), lr=0.05), **options)
    train(model, optimizer, rank, STEPS)
    return loss_at(model, 9, 0).item()


def with_zero(rank, mesh):
    def zero(parameters, lr):
        return ZeroRedundancyOptimizer(
            parameters, torch.optim.SGD, mesh.get_group("devices"), lr=lr
        )

    model, optimizer = build("DDP", mesh, kind=zero, compressor="none", track_gradients=False)
    train(model, optimizer, rank, STEPS)
    return whole(model)


def without_ddp(rank, mesh):
    model = small_model()
    train(model, untuned(torch.optim.SGD(model.parameters(), lr=0.05), mesh=mesh), rank, [0])


def sharded_over(mesh):
    model = fully_shard(small_model(), mesh=mesh)
    untuned(torch.optim.SGD(model.parameters(), lr=0.05), model)


def run_all(rank, folder):
    mesh, results = two_nodes(), {}
    for way in WAYS:
        results |= {(way, n): attempt(exactly, rank, way, mesh, n) for n in ("mesh", "group", "")}
        for kind in (torch.optim.Adam, Lion):
            place = folder / way / kind.__name__
            results[way, kind.__name__] = attempt(resume, rank, way, mesh, place, kind)
        for case in (average, stop):
            results[way, case.__name__] = attempt(case, rank, way, mesh)
    return results | {
        "dcp": attempt(through_dcp, rank, mesh, folder / "dcp"),
        "stale": attempt(beside_a_stale_file, rank, mesh, folder / "stale"),
        "other shards": attempt(
            actc.load_checkpoint,
            folder / "FSDP2" / "Adam",
            *build("DDP", mesh, kind=torch.optim.Adam),
        ),
        "released": attempt(as_released, rank, mesh, group=mesh.get_group("nodes")),
        "released, no group": attempt(as_released, rank, mesh),
        "no DDP": attempt(without_ddp, rank, mesh),
        "ZeRO": attempt(with_zero, rank, mesh),
        "HSDP": attempt(sharded_over, mesh),
        "all": attempt(sharded_over, init_device_mesh("cpu", (PROCESSES,))),
        "continue": attempt(build, "DDP", mesh, on_failure="continue"),
        "wrong group": attempt(build, "FSDP2", mesh, group=mesh.get_group("devices")),
    }


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_all, PROCESSES, tmp_path_factory.mktemp("nodes"))


@pytest.fixture(scope="module")
def under_ddp():
    model = small_model()
    train_on_all_data(model, torch.optim.SGD(model.parameters(), lr=0.05), PROCESSES, STEPS)
    return flat(model)


@pytest.mark.parametrize("named", ["mesh", "group", ""])
@pytest.mark.parametrize("way", WAYS)
def test_uncompressed_it_is_ddp_and_the_link_carries_each_entry_once(
    results, under_ddp, way, named
):
    ends, sent, places = zip(*(each[way, named].quiet_value for each in results), strict=True)
    for end in ends:
        torch.testing.assert_close(end, under_ddp, rtol=0, atol=1e-6)
    assert sent[0] + sent[1] == sent[2] + sent[3] == 4 * len(under_ddp) and min(sent) > 0
    assert places == ((0, 2), (0, 2), (1, 2), (1, 2))


@pytest.mark.parametrize("way", WAYS)
def test_averaged_gives_the_mean_of_the_nodes_and_leaves_no_trace(results, way):
    owns, means, losses, same = zip(
        *(each[way, "average"].quiet_value for each in results), strict=True
    )
    assert spread(owns[:2]) == 0 and spread(owns) > 1e-3 and all(same)
    nn.utils.vector_to_parameters(means[0].float(), (model := small_model()).parameters())
    assert losses == pytest.approx([loss_at(model, 9, 0).item()] * PROCESSES)
    for mean in means:
        torch.testing.assert_close(mean, (owns[0] + owns[2]) / 2, rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", ["Adam", "Lion"])
@pytest.mark.parametrize("way", WAYS)
def test_each_process_has_its_file_and_all_resume_from_one_step(results, way, kind):
    names = [f"step-000000004/agent-{k}{part}.ckpt" for k in (0, 1) for part in ("-part-1", "")]
    assert all(each[way, kind].quiet_value == (4, True, names, 3, 4) for each in results)


def test_a_process_ignores_its_file_of_another_run_than_its_nodes(results):
    assert [each["stale"].quiet_value for each in results] == [True, True, True, False]


def test_shards_go_through_torchs_distributed_checkpoint(results):
    assert all(each["dcp"].quiet_value == (len(STEPS), True) for each in results)


@pytest.mark.parametrize("way", WAYS)
def test_one_process_stops_all_at_one_step(results, way):
    # The notice allows for a tuner that has made messages a round late.
    assert {each[way, "stop"].quiet_value for each in results} == {4}


@pytest.mark.parametrize("case", ["released", "released, no group"])
def test_ddp_within_nodes_is_not_told_to_go(results, case):
    assert all(each[case].quiet_value < loss_at(small_model(), 9, 0) for each in results)


def test_a_node_that_nothing_joins_is_named(results):
    assert all("no DistributedDataParallel" in each["no DDP"].warnings[0] for each in results)


def test_zero_within_nodes_is_right(results, under_ddp):
    for each in results:
        torch.testing.assert_close(each["ZeRO"].quiet_value, under_ddp, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("case", "kind", "words"),
    [
        ("HSDP", ValueError, "more than one dimension"),
        ("all", ValueError, "sharded over all processes"),
        ("continue", ValueError, "cannot keep the processes of a node in step"),
        ("wrong group", ValueError, "one process of each node"),
        ("other shards", actc.CheckpointError, "is in 2 shards"),
    ],
)
def test_what_cannot_be_right_is_refused_on_every_process(results, case, kind, words):
    assert all(each[case].failed(kind, words) for each in results)
