"""Transformers, Lightning and Accelerate, each against its own DDP."""

from dataclasses import replace

import pytest
import torch

import actc_torch as actc
from tests.harness import attempt, flat, launch, python, spread
from tests.problems import loss_at, small_model, train, train_on_all_data

FRAMEWORKS = ["Trainer", "Lightning", "Accelerate"]
STEPS = 300  # earlier, the loss depends on when a run happens to leave its first plateau
EXACT = {"compressor": "none", "calibrate": False, "mix_moments": False}


def common_cases(jobs, under, folder):
    job = jobs.Job(folder, saves=True, accumulates=2, options={"actc_options": {"overlap": True}})
    results = {
        "DDP": attempt(under, jobs.Job(folder, STEPS, ours=False)),
        "ours": attempt(under, jobs.Job(folder, STEPS)),
        "unbroken": attempt(under, job),
        "resumed": attempt(under, replace(job, saves=False, resumes=True)),
    }
    jobs.without_own_files(folder, 1)
    return results | {"from rank 0": attempt(under, replace(job, saves=False, resumes=True))}


def trainer_cases(jobs, rank, folder):
    import peft
    import transformers

    from actc_torch.integrations import ACTCTrainer

    def saved_and_evaluated():
        job = jobs.Job(folder / "mean", saves=True, options={"actc_options": {"local_steps": 3}})
        logs = jobs.under_trainer(job).logs
        saved = transformers.GPT2LMHeadModel.from_pretrained(job.folder / "checkpoint-4")
        return jobs.validation_loss(saved), next(e["eval_loss"] for e in logs if "eval_loss" in e)

    def lora(resumes):
        config = peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True)
        model = peft.get_peft_model(jobs.gpt2(rank), config)  # only rank 0 has the right base
        job = jobs.Job(folder / "lora", saves=not resumes, resumes=resumes)
        done = jobs.under_trainer(job, model, label_names=["labels"])
        own_file = job.folder / "checkpoint-4" / f"agent-{rank}.actc"
        return done, own_file.stat().st_size / (4 * len(flat(model)))

    def best():
        job = jobs.Job(folder / "best", saves=True)
        more = {"metric_for_best_model": "loss", "greater_is_better": True, "save_total_limit": 1}
        done = jobs.under_trainer(job, load_best_model_at_end=True, **more)
        return done.loss, [entry["eval_loss"] for entry in done.logs if "eval_loss" in entry]

    class Mixed(ACTCTrainer, transformers.Seq2SeqTrainer):
        def __init__(self, model, arguments, *rest):
            arguments.generation_config = arguments.generation_max_length = None
            arguments.generation_num_beams, arguments.predict_with_generate = None, False
            super().__init__(model, arguments, *rest)

    free = {"optim": "schedule_free_adamw", "lr_scheduler_type": "constant"}
    return {
        "saved": attempt(saved_and_evaluated),
        "LoRA": [attempt(lora, resumes) for resumes in (False, True)],
        "best": attempt(best),
        "mixed": attempt(jobs.under_trainer, jobs.Job(folder), kind=Mixed),
        "schedule-free": attempt(jobs.under_trainer, jobs.Job(folder), **free),
    }


def lightning_cases(jobs, rank, folder):
    import lightning
    from lightning.pytorch.plugins import MixedPrecision

    class Toggling(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.automatic_optimization, self.model = False, small_model()

        def training_step(self, batch, step):
            for optimizer in self.optimizers():
                self.toggle_optimizer(optimizer)
                optimizer.zero_grad()
                self.manual_backward(loss_at(self.model, rank, step))
                optimizer.step()
                self.untoggle_optimizer(optimizer)

        def configure_optimizers(self):
            return [torch.optim.SGD(layer.parameters(), lr=0.1) for layer in self.model[::2]]

    def toggling():
        job = jobs.Job(folder, options={"actc_options": {"compressor": "none"}})
        jobs.lightning_trainer(job).fit(module := Toggling(), torch.utils.data.DataLoader(range(4)))
        return flat(module)

    class Thawing(lightning.pytorch.callbacks.BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.model[0])

        def finetune_function(self, module, epoch, optimizer):
            if epoch == 1:
                self.unfreeze_and_add_param_group(module.model[0], optimizer, lr=0.1)

    class HeadFirst(Toggling):
        def configure_optimizers(self):
            return torch.optim.SGD(self.model[2].parameters(), lr=0.1)

        def optimizers(self):
            return [super().optimizers()]

    def thawing():
        job = jobs.Job(folder, options={"actc_options": {"compressor": "none"}})
        trainer = jobs.lightning_trainer(job, callbacks=[Thawing()])
        trainer.fit(module := HeadFirst(), torch.utils.data.DataLoader(range(4)))
        return flat(module)

    def kept_files():
        job = jobs.Job(folder / "kept", saves=True, options={"actc_options": {"local_steps": 3}})
        done = jobs.under_lightning(job, callbacks=[jobs.ModelCheckpoint(job.folder, "{epoch}")])
        (module := jobs.Module(job)).load_state_dict(
            torch.load(job.folder / "epoch=1.ckpt")["state_dict"]
        )
        return done, flat(module), sorted(path.name for path in job.folder.iterdir())

    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=256.0))
    job = jobs.Job(folder, 4, options={"actc_options": EXACT})
    return {
        "toggling": attempt(toggling),
        "thawing": attempt(thawing),
        "kept": attempt(kept_files),
        "clipped": [attempt(jobs.under_lightning, job, plugins=each) for each in ([scaled], [])],
    }


def accelerate_cases(jobs, rank, folder):
    import accelerate

    def by_hand():
        """With Accelerate's own class, which saves rank 0's state alone."""
        ends = []
        for resumes in (False, True):
            accelerator = accelerate.Accelerator(cpu=True)
            model = accelerator.prepare_model(small_model(resumes), evaluation_mode=True)
            agent = actc.wrap(torch.optim.Adam(model.parameters(), lr=0.01), model)
            optimizer = accelerator.prepare(agent)
            if not resumes:
                train(model, optimizer, rank, range(5))
                accelerator.save_state(folder / "by hand")
                accelerator.wait_for_everyone()
            accelerator.load_state(folder / "by hand")
            train(model, optimizer, rank, range(5, 10))
            ends.append((agent.steps, flat(model)))
        return ends

    def unprepared():
        accelerator = jobs.integrations.ACTCAccelerator(cpu=True)
        accelerator.backward(accelerator.prepare(small_model())(torch.ones(6)).sum())

    job = jobs.Job(folder / "main", saves=True)
    return {
        "by hand": attempt(by_hand),
        "unprepared": attempt(unprepared),
        "saved on rank 0": attempt(jobs.under_accelerate, job, saves_on=0),
        "its resume": attempt(jobs.under_accelerate, replace(job, saves=False, resumes=True)),
        "reloaded": attempt(jobs.under_accelerate, replace(job, folder=folder), reloads=True),
    }


def run_all(rank, folder):
    from tests.integrations import jobs

    jobs.set_up(rank)
    results = {name: common_cases(jobs, jobs.UNDER[name], folder / name) for name in FRAMEWORKS}
    for name, cases in zip(
        FRAMEWORKS, (trainer_cases, lightning_cases, accelerate_cases), strict=True
    ):
        results[name] |= cases(jobs, rank, folder / f"{name} alone")
    return results


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_all, 2, tmp_path_factory.mktemp("frameworks"))


def of(results, framework, case):
    return [agent[framework][case].quiet_value for agent in results]


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_it_reaches_ddps_loss_and_all_reduces_no_gradient(results, framework):
    ddp, ours = of(results, framework, "DDP"), of(results, framework, "ours")
    assert ddp[0].loss < 2.7 and ours[0].loss < 1.02 * ddp[0].loss
    assert min(agent.bits for agent in ddp) > 31 and max(agent.bits for agent in ours) < 5
    assert spread(agent.weights for agent in ours) == 0


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_resume_is_exact_and_works_from_rank_0s_state_too(results, framework):
    cases = (of(results, framework, case) for case in ("unbroken", "resumed"))
    for agent, unbroken, resumed in zip(results, *cases, strict=True):
        assert torch.equal(unbroken.weights, resumed.weights)
        borrowed = agent[framework]["from rank 0"].quiet_value
        assert not torch.equal(borrowed.weights, unbroken.weights)
        assert borrowed.loss == pytest.approx(unbroken.loss, rel=0.02)


def test_the_trainer_evaluates_and_saves_one_average(results):
    for saved, evaluated in of(results, "Trainer", "saved"):
        assert saved == pytest.approx(evaluated, rel=1e-6)


def test_the_trainers_log_has_our_statistics(results):
    entry = next(entry for entry in of(results, "Trainer", "ours")[0].logs if "loss" in entry)
    assert 8 < entry["actc/compression_ratio"] < 16 and entry["actc/bytes_sent"] > 0


def test_lora_starts_from_rank_0s_base_and_keeps_only_the_adapter(results):
    runs = [[run.quiet_value for run in agent["Trainer"]["LoRA"]] for agent in results]
    assert spread(done.weights for agent in runs for done, _ in agent) == 0
    assert all(share < 0.2 for agent in runs for _, share in agent)


def test_the_best_model_is_loaded_at_the_end(results):
    for loss, (first, last) in of(results, "Trainer", "best"):
        assert first > last and loss == pytest.approx(first, rel=1e-6)


@pytest.mark.parametrize("case", ["mixed", "schedule-free"])
def test_the_trainer_ends_with_the_model_that_it_last_evaluated(results, case):
    for done in of(results, "Trainer", case):
        evaluated = [entry["eval_loss"] for entry in done.logs if "eval_loss" in entry]
        assert done.loss == pytest.approx(evaluated[-1], rel=1e-4) and done.loss < 5


def test_lightning_validates_and_saves_the_average_and_tidies_up(results):
    runs, saved, names = zip(*of(results, "Lightning", "kept"), strict=True)
    (first, logged), (second, _) = (run.logs for run in runs)
    assert all(map(torch.equal, first, second)) and len(first) == 3
    assert torch.equal(saved[0], first[-1]) and torch.equal(runs[1].weights, first[-1])
    assert names[0] == ["epoch=1.ckpt", *(f"epoch=1.ckpt.agent-{k}.actc" for k in (0, 1))]
    assert logged[-1]["actc/bytes_sent"] > 0


def test_lightning_toggles_optimizers_as_with_all_reduced_gradients(results):
    model = small_model()
    for step in [0, 1] * 2:
        for layer in model[::2]:
            model.zero_grad()
            (sum(loss_at(model, rank, step) for rank in (0, 1)) / 2).backward()
            torch.optim.SGD(layer.parameters(), lr=0.1).step()
    for end in of(results, "Lightning", "toggling"):
        torch.testing.assert_close(end, flat(model), rtol=0, atol=1e-6)


def test_lightnings_fine_tuning_callback_may_add_a_group(results):
    model = small_model()
    for trained in (model[2], model):
        train_on_all_data(model, torch.optim.SGD(trained.parameters(), lr=0.1), 2, range(2))
    for end in of(results, "Lightning", "thawing"):
        torch.testing.assert_close(end, flat(model), rtol=0, atol=1e-6)


def test_lightning_clips_unscaled_gradients_in_half_precision(results):
    scaled, plain = (run.quiet_value for run in results[0]["Lightning"]["clipped"])
    assert scaled.loss == pytest.approx(plain.loss, rel=2e-3) and plain.loss < 5.3


def test_accelerates_own_class_resumes_too(results):
    for (steps, unbroken), (resumed_steps, resumed) in of(results, "Accelerate", "by hand"):
        assert steps == resumed_steps == 10
        torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0.02)


def test_accelerate_may_save_on_rank_0_alone_or_load_what_it_just_saved(results):
    cases = (of(results, "Accelerate", c) for c in ("saved on rank 0", "its resume", "reloaded"))
    for unbroken, resumed, reloaded in zip(*cases, strict=True):
        assert resumed.loss == pytest.approx(unbroken.loss, rel=0.02)
        assert torch.equal(reloaded.weights, unbroken.weights)


def test_accelerate_refuses_to_train_with_nothing_that_communicates(results):
    assert all(each["Accelerate"]["unprepared"].failed(ValueError, "prepare()") for each in results)


def in_two_nodes(rank, folder):
    from tests.integrations import jobs

    jobs.set_up(rank)
    results = {}
    for name, under in jobs.UNDER.items():
        job = jobs.Job(folder / name, saves=True, options={"devices_per_agent": 2})
        results[name] = [attempt(under, j) for j in (job, replace(job, saves=False, resumes=True))]
    return results


def test_ddp_may_join_the_devices_of_a_node(tmp_path):
    results = launch(in_two_nodes, 4, tmp_path)
    for name in FRAMEWORKS:
        runs = [run.quiet_value for process in results for run in process[name]]
        assert spread(run.weights for run in runs) == 0 and runs[0].loss < 5, name


def test_no_framework_is_imported_until_it_is_used():
    code = "import sys, actc_torch.integrations; print(*{*sys.modules} & {*sys.argv})"
    assert python("-c", code, "transformers", "lightning", "accelerate").stdout.strip() == ""
