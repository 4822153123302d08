"""No framework's checkpoints lose work, on two hosts that each have a disk of their own."""

import pytest
import torch

from actc_torch._utils.ancestry import Ancestry
from actc_torch.errors import CheckpointError
from actc_torch.integrations import keeping
from tests.disks import full_disk
from tests.harness import attempt, flat
from tests.integrations.runs import launch, of

FRAMEWORKS = ("Trainer", "Lightning", "Accelerate")
RECURSIONS = {"rounds": {"local_steps": 3}, "shared model": {"cycle": 2}}


def run_cases(rank, folder):
    import contextlib
    import io
    import json
    import os
    import shutil
    from dataclasses import replace

    from lightning.pytorch.callbacks import EMAWeightAveraging
    from safetensors.torch import load_file

    from actc_torch.integrations.lightning import checkpoints as lightning_checkpoints
    from tests.integrations import jobs, tiny

    os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
    jobs.set_up()

    def job_in(name, case, epochs, **more):
        """An epoch has 3 steps."""
        more["more"] = more.get("more", {}) | ({"num_nodes": 2} if name == "Lightning" else {})
        place = folder / str(rank) / name / case
        return tiny.Job(place, tiny.Numbers(12), epochs=epochs, saves=True, **more)

    def steps_on_disk(place):
        """Those of the checkpoints in use, and of the ones that were set aside."""
        stamps = {path: keeping.read_stamp(path.parent) for path in place.rglob("actc.json")}
        stamps |= {path: lightning_checkpoints.ancestry_in(path) for path in place.rglob("*.ckpt")}
        return [
            sorted({held.step for path, held in stamps.items() if ("set-aside" in path.parts) == k})
            for k in (False, True)
        ]

    def branches(name):
        """Rank 1 has step 12, of a branch that rank 0's job left at step 3."""
        under, job = tiny.UNDER[name], job_in(name, "branches", 1)
        under(job)
        shutil.copytree(job.folder, other := job.folder.with_name("other"))
        under(replace(job, folder=other, epochs=4, resumes=True))
        shutil.copytree([job.folder, other][rank], copied := job.folder.with_name("copied"))
        furthest = under(replace(job, folder=copied, epochs=5, resumes=True))
        return furthest.history[0][0], *discarded(under, job, other)

    def discarded(under, job, other):
        def meet_the_other_branch(agent):
            if agent.steps == 4:  # as when its host joins
                stamps = [keeping.read_stamp(each.parent) for each in other.rglob("actc.json")]
                stamps += map(lightning_checkpoints.ancestry_in, other.glob("*.ckpt"))
                agent.communicator.drop_branches(stamps)

        under(replace(job, epochs=2, resumes=True, after_step=meet_the_other_branch))
        job = replace(job, folder=[job.folder, other][rank], epochs=3, resumes=True)
        return under(job).history[0][0], steps_on_disk(job.folder)

    @contextlib.contextmanager
    def disk_that_fills(at, ranks):
        """From that step on, the system refuses to let a file grow."""
        with contextlib.ExitStack() as stack:

            def after_step(agent):
                if agent.steps == at and rank in ranks:
                    stack.enter_context(contextlib.redirect_stderr(io.StringIO()))  # a file too
                    stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
                    stack.enter_context(full_disk(room=1000))

            yield after_step

    def full(name, ranks):
        with disk_that_fills(4, ranks) as after_step:
            job = job_in(name, f"full {ranks}", 3, after_step=after_step)
            steps = tiny.UNDER[name](job).steps
        on_disk = steps_on_disk(job.folder)[0]
        resumed = tiny.UNDER[name](replace(job, epochs=4, resumes=True, after_step=bool))
        return steps, on_disk, resumed.history[0][0]

    def best_on_one_disk():
        best = {"load_best_model_at_end": True, "metric_for_best_model": "loss"}
        with disk_that_fills(1, [0]) as after_step:
            job = job_in("Trainer", "best", 3, after_step=after_step, more=best)
            return tiny.under_trainer(job).weights, job.folder / "checkpoint-3"

    def resumed_on_fewer():
        """The checkpoint is as three processes write it: their 3 epochs have 6 steps."""
        tiny.under_trainer(job := job_in("Trainer", "fewer", 1))
        fields = json.loads((path := job.folder / "checkpoint-3" / "actc.json").read_text())
        assert fields["length"] == {"steps": 3, "processes": 2, "epochs": 1}
        path.write_text(json.dumps(fields | {"length": {"steps": 6, "processes": 3, "epochs": 3}}))
        return tiny.under_trainer(replace(job, epochs=3, resumes=True)).history

    def last_checkpoint(name):
        job = job_in(name, "last", 2, options={"cycle": 4})
        weights, model = tiny.UNDER[name](job).weights, tiny.Model()
        if name == "Trainer":
            model.load_state_dict(load_file(job.folder / "checkpoint-6" / "model.safetensors"))
        else:
            state = torch.load(job.folder / "last.ckpt")["state_dict"]
            model.load_state_dict({key.removeprefix("model."): v for key, v in state.items()})
        return weights, flat(model)

    def moving_average(name):
        job, validated = job_in("Lightning", name, 2, options=RECURSIONS[name]), []
        module = tiny.Module(replace(job, training=tiny.Numbers(16)))
        module.on_validation_batch_start = lambda *_: validated.append(flat(module))
        tiny.under_lightning(module.job, [EMAWeightAveraging(decay=0.8)], module)
        final = flat(module)
        module.load_state_dict(torch.load(job.folder / "last.ckpt")["state_dict"])
        return validated[-1], flat(module), final

    found = {("average", name): attempt(moving_average, name) for name in RECURSIONS}
    for name in FRAMEWORKS:
        found[name, "branches"] = attempt(branches, name)
        found |= {(name, "full", k): attempt(full, name, [k]) for k in (0, 1)}
        if name != "Accelerate":
            found[name, "all full"] = attempt(full, name, [0, 1])
            found[name, "last"] = attempt(last_checkpoint, name)
    return found | {"best": attempt(best_on_one_disk), "fewer": attempt(resumed_on_fewer)}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    pytest.importorskip("resource")
    return launch(run_cases, 2, tmp_path_factory.mktemp("work"))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_furthest_work_wins_a_resume_unless_the_job_has_left_it(results, framework):
    for furthest, after_leaving, _ in of(results, (framework, "branches")):
        assert (furthest, after_leaving) == (13, 7)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_work_that_the_job_lacks_is_set_aside_and_the_rest_rotates(results, framework):
    first, second = (each[2] for each in of(results, (framework, "branches")))
    assert first == [[9], []] and second[1] == [12] and 9 in second[0]


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_full_disk_keeps_its_older_checkpoint_and_the_job_goes_on(results, framework, rank):
    for k, found in enumerate(of(results, (framework, "full", rank))):
        assert found == (9, [3] if k == rank else [9], 10)


@pytest.mark.parametrize("framework", ["Trainer", "Lightning"])
def test_the_job_ends_if_no_host_can_save(results, framework):
    assert all(each[framework, "all full"].failed(CheckpointError, "No host") for each in results)


def test_the_trainer_keeps_its_schedule_when_it_resumes_on_fewer_hosts(results):
    for history in of(results, "fewer"):
        steps, _, rates = zip(*history, strict=True)
        assert steps == (4, 5, 6) and rates == pytest.approx([0.01 * 2 / 6, 0.01 / 6, 0])


def test_a_host_that_lacks_the_best_checkpoint_ends_with_its_weights(results):
    from safetensors.torch import load_file

    (first, lacking), (second, best) = of(results, "best")
    saved = load_file(best / "model.safetensors")
    assert torch.equal(first, second) and not lacking.exists()
    assert torch.equal(first, flat([saved["layer.weight"], saved["layer.bias"]]))


@pytest.mark.parametrize("framework", ["Trainer", "Lightning"])
def test_the_last_checkpoint_has_every_step(results, framework):
    assert all(torch.equal(*pair) for pair in of(results, (framework, "last")))


@pytest.mark.parametrize("recursion", RECURSIONS)
def test_all_hosts_validate_save_and_end_with_one_moving_average(results, recursion):
    first, *others = (each for agent in of(results, ("average", recursion)) for each in agent)
    assert all(torch.equal(first, each) for each in others)


def test_setting_aside_replaces_nothing_and_follows_no_name_out_of_the_folder(tmp_path):
    for text in ("first", "second"):
        (path := tmp_path / "last.ckpt").write_text(text)
        keeping.set_aside([path, tmp_path / "gone"], Ancestry.begin("../out"), tmp_path / "aside")
    found = {str(p.relative_to(tmp_path)): p.read_text() for p in tmp_path.rglob("*.ckpt")}
    assert found == {"aside/unnamed/last.ckpt": "first", "aside/unnamed-2/last.ckpt": "second"}
