"""Real agents at the own pace that are killed, frozen, added and resumed."""

import copy
import itertools
import json
import signal
import time

import pytest
import torch

import actc_torch as actc
from actc_torch.optim.checkpoint.contents import Contents
from tests.elastic import await_members, show_members
from tests.harness import ROOT, ZEROMQ, Agents, Failure, flat, launch, on_both_engines, succeeded
from tests.own_pace.test_loop import OWN, build, step
from tests.problems import loss_at, small_model

FIXTURE = ROOT / "tests/fixtures/own-pace-state-4"


def train_until_told(rank, folder, seed=0, options=OWN):
    """It gathers now and then, as a loop may in order to log."""
    model, optimizer = build(small_model(seed), **options)
    actc.load_checkpoint(folder / "checkpoints", model, optimizer)
    clock, gathered = [], []
    for _ in optimizer.batches(itertools.count(), 10**6):
        step(model, optimizer, 0.01 * (1 + rank))
        clock.append(optimizer.steps)
        show_members(folder, optimizer)
        if optimizer.every(10):
            actc.save_checkpoint(folder / "checkpoints", model, optimizer)
        if optimizer.every(40):
            gathered.append(optimizer.gather(optimizer.steps // 40))
        if (folder / "stop").exists():
            optimizer.request_stop()
    return {"weights": flat(model), "clock": clock, "gathered": gathered, **optimizer.stats()}


def finish(agents, folder, ranks):
    time.sleep(3)  # for some gathers
    (folder / "stop").touch()
    return succeeded(agents.results(ranks))


def killed_and_frozen(folder):
    with Agents(train_until_told, 3, folder, own_store=True) as agents:
        await_members(folder, [0, 1, 2])
        time.sleep(1)
        agents.signal(0, signal.SIGKILL)
        await_members(folder, [1, 2])
        agents.start(0, folder, 7)
        await_members(folder, [0, 1, 2])
        agents.signal(1, signal.SIGSTOP)
        await_members(folder, [0, 2])
        agents.signal(1, signal.SIGCONT)
        await_members(folder, [0, 1, 2])
        return finish(agents, folder, range(3))


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    return on_both_engines({"faults": (killed_and_frozen,)}, tmp_path_factory.mktemp("jobs"))


def test_the_job_outlives_a_kill_and_a_freeze_and_its_gathers_stay_paired(outcomes, engine):
    for each in (found := outcomes[engine]["faults"].value):
        assert torch.allclose(each["weights"], found[0]["weights"], atol=1e-6)
        assert each["clock"] == sorted(each["clock"]) and each["agents"] == 3
        assert all(len(set(told.values())) == 1 for told in each["gathered"])
    assert found[0]["clock"][0] > 0 and found[2]["regroupings"] >= 4


def test_a_job_grows_by_a_host_and_refuses_one_of_the_common_pace(tmp_path):
    with Agents(train_until_told, 2, tmp_path, environment=ZEROMQ) as agents:
        await_members(tmp_path, [0, 1])
        agents.start(2, tmp_path, 7, {"on_failure": "continue"})
        assert isinstance(refused := agents.result(2), Failure)
        assert refused.matches(actc.MismatchError, 'pace="own"', 'pace="common"')
        agents.start(2, tmp_path, 7)
        await_members(tmp_path, [0, 1, 2])
        found = finish(agents, tmp_path, range(3))
    assert all(torch.allclose(each["weights"], found[0]["weights"], atol=1e-6) for each in found)
    assert found[0]["regroupings"] == 1


# ---- resuming


def save_at_own_steps(rank, folder):
    """Each host has a folder of its own, and its last checkpoint is of another step."""
    (model, optimizer), saved = build(**OWN), None
    for _ in optimizer.batches(itertools.count(), 80):
        step(model, optimizer, 0.003)
        if saved is None and optimizer.steps >= (40, 70, 66)[rank]:
            actc.save_checkpoint(folder / str(rank), model, optimizer, extra=rank)
            stored = Contents.read(*(folder / str(rank)).glob("*/*"))
            shared = stored.optimizers[0]["actc"]["buffers"][0]
            saved = optimizer.steps, shared, optimizer.state[model[0].weight]["exp_avg"].clone()
    optimizer.close()
    return saved


def resume(rank, folders, **options):
    model, optimizer = build(small_model(9), **options)
    found = actc.load_checkpoint(folders[rank], model, optimizer)
    moment = copy.deepcopy(optimizer.state.get(model[0].weight, {})).get("exp_avg")
    optimizer.join() if "pace" in options else optimizer._tracker.prepare()  # with no step
    start = optimizer.steps
    with optimizer.shared_model(model, latest=False):
        shared = torch.cat([each.flatten() for each in optimizer.communicator.tensors]).detach()
    for _ in optimizer.batches(itertools.count(), start + 30):
        step(model, optimizer, 0.002)
    loss = loss_at(model, 9, 0).item()
    optimizer.close()
    return found, moment, start, shared, loss


def save_and_resume(rank, folder):
    saved, folders = save_at_own_steps(rank, folder), [folder / str(k) for k in range(3)]
    common = {"cycle": 6, "delay": 2, "overhead": None}
    without_one = [folder / "nothing", *folders[1:]]
    cases = (folders, OWN), (without_one, OWN), (folders, common)
    return saved, *(resume(rank, each, **options) for each, options in cases)


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    return launch(save_and_resume, 3, tmp_path_factory.mktemp("hosts"))


def test_a_job_resumes_from_the_furthest_host_and_each_keeps_its_optimizer(resumed):
    steps, shared, _ = max((each[0] for each in resumed), key=lambda saved: saved[0])
    for rank, (saved, (found, moment, start, loaded, loss), *_) in enumerate(resumed):
        assert found == actc.Checkpoint(saved[0], rank, True) and torch.equal(moment, saved[2])
        assert start == steps and torch.equal(loaded, shared) and loss < 0.1


@pytest.mark.parametrize("case", [2, 3], ids=["a host without a file", "at the common pace"])
def test_the_furthest_model_is_also_kept_with(resumed, case):
    steps, shared, _ = max((each[0] for each in resumed), key=lambda saved: saved[0])
    for found, _, start, loaded, loss in (each[case] for each in resumed):
        assert start == steps and torch.equal(loaded, shared) and loss < 0.1 and not found.whole


def write_fixture(rank, folder):
    """To keep a new version: launch this on 3 agents."""
    steps, shared, _ = save_at_own_steps(rank, folder)
    if rank == 1:
        (folder / "expected.json").write_text(json.dumps([steps, shared.tolist()]))


def resume_fixture(rank):
    return resume(rank, [FIXTURE / str(k) for k in range(3)], **OWN)


def test_stored_states_of_the_own_pace_resume():
    steps, shared = json.loads((FIXTURE / "expected.json").read_text())
    for found, _, start, loaded, loss in launch(resume_fixture, 3):
        assert found.whole and (start, loaded.tolist()) == (steps, shared) and loss < 0.1
