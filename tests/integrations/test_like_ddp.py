"""Precision, memory and callbacks that swap weights: each ends as it does under DDP."""

import pytest
import torch

from tests.harness import attempt, flat
from tests.integrations.runs import launch, of

RECURSIONS = {"rounds": {"local_steps": 3}, "shared model": {"cycle": 2}}
SWAPS = [(name, how) for name in RECURSIONS for how in ("Trainer", "Lightning", "only saving")]


def run_cases(rank, folder):
    import transformers
    from lightning.pytorch.callbacks import LambdaCallback
    from lightning.pytorch.plugins import MixedPrecision

    from tests.integrations import jobs, steady

    jobs.set_up()

    def first_norm(ours, precision):
        norms = []

        def note(_, module, __):
            norms.append(float(flat(p.grad for p in module.parameters()).norm()))

        scaler = torch.amp.GradScaler("cpu", init_scale=256) if precision == "16-mixed" else None
        more = {"plugins": [MixedPrecision(precision, "cpu", scaler)]}
        watcher = LambdaCallback(on_before_optimizer_step=note)
        done = jobs.under_lightning(jobs.Job(folder, 4, ours), callbacks=[watcher], **more)
        return norms[0], done.loss

    def full_memory(fails_in):
        trainer = steady.trainer_for("Trainer", folder, 12, auto_find_batch_size=True)
        sizes = []

        def check(*_):
            if rank == 1 and sizes[-1] > 6 and trainer.state.global_step >= fails_in[1]:
                raise RuntimeError("CUDA out of memory.")

        def note(_, __, inputs):
            sizes.append(len(inputs["input_ids"]))
            if fails_in[0] == "forward":
                check()

        trainer.model.register_forward_pre_hook(note, with_kwargs=True)
        if fails_in[0] == "step":
            trainer.optimizer = torch.optim.AdamW(trainer.model.parameters())
            trainer.create_optimizer().optimizer.register_step_pre_hook(check)
        return trainer.train().global_step, sizes[-1], flat(trainer.model)

    def swaps(options, how):
        """A callback puts in other weights, as for a moving average, and takes them out later."""
        seen, other = {}, jobs.gpt2(5).state_dict()
        job = jobs.Job(folder / f"{how} {options}", saves=how != "only saving", actc=options)

        def swap(model):
            own = {name: value.clone() for name, value in model.state_dict().items()}
            model.load_state_dict(other)
            other.update(own)

        def run(callbacks):
            if how != "Trainer":
                saver = [jobs.ModelCheckpoint(job.folder, "{epoch}", save_top_k=-1)] * job.saves
                return jobs.under_lightning(job, callbacks=[*callbacks, *saver]).weights
            model = seen["model"] = jobs.gpt2()

            class Kind(jobs.integrations.ACTCTrainer):
                def __init__(self, *arguments, **named):
                    super().__init__(*arguments, callbacks=callbacks, **named)

            return jobs.under_trainer(job, model, Kind).weights

        def save_swapped(trainer, module, *_):
            if trainer.global_step == 3:
                swap(module.model)
                trainer.save_checkpoint(job.folder / "epoch=0.ckpt")
                swap(module.model)

        undisturbed, expected = run([]), flat(jobs.gpt2(5))
        if how == "Trainer":
            hook = steady.Hook(
                on_step_end=lambda _, control: swap(seen["model"]) if control.should_save else None,
                on_save=lambda *_: swap(seen["model"]),
            )
        elif how == "Lightning":
            hook = LambdaCallback(
                on_validation_start=lambda t, m: t.global_step == 4 and swap(m.model),
                on_train_epoch_start=lambda t, m: t.current_epoch and swap(m.model),
            )
        else:
            hook = LambdaCallback(on_train_batch_end=save_swapped)
        for path in job.folder.glob("*.ckpt") if rank == 0 else ():
            path.unlink()
        final = run([hook])
        if how == "Trainer":
            saved = transformers.GPT2LMHeadModel.from_pretrained(job.folder / "checkpoint-4")
        else:
            weights = torch.load(job.folder / "epoch=0.ckpt", weights_only=True)["state_dict"]
            saved = jobs.gpt2()
            saved.load_state_dict({k.removeprefix("model."): v for k, v in weights.items()})
        return float((flat(saved) - expected).abs().max()), float((final - undisturbed).abs().max())

    found = {
        (precision, ours): attempt(first_norm, ours, precision)
        for precision in ("16-mixed", "bf16-mixed")
        for ours in (False, True)
    }
    found |= {each: attempt(full_memory, each) for each in MEMORY}
    return found | {(name, how): attempt(swaps, RECURSIONS[name], how) for name, how in SWAPS}


MEMORY = [("forward", 0), ("forward", 11), ("step", 0)]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_cases, 2, tmp_path_factory.mktemp("like"))


@pytest.mark.parametrize("precision", ["16-mixed", "bf16-mixed"])
def test_lightning_clips_and_shows_its_hooks_unscaled_gradients(results, precision):
    for ours, ddps in zip(
        of(results, (precision, True)), of(results, (precision, False)), strict=True
    ):
        assert ours[0] == pytest.approx(ddps[0], rel=0.3) and ours[1] == pytest.approx(
            ddps[1], rel=0.02
        )


@pytest.mark.parametrize("case", MEMORY, ids=str)
def test_one_agents_full_memory_lowers_the_batch_size_of_all(results, case):
    first, second = of(results, case)
    assert first[:2] == second[:2] == (12, 6) and torch.equal(first[2], second[2])


@pytest.mark.parametrize(("recursion", "how"), SWAPS)
def test_swapped_weights_are_saved_and_leave_training_undisturbed(results, recursion, how):
    for saved_error, final_error in of(results, (recursion, how)):
        assert saved_error < 1e-3 and final_error < 1e-6
