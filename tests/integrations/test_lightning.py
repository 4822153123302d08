"""`ACTCStrategy`: validation, checkpoints, callbacks and mixed precision."""

import os
from unittest import mock

import pytest
import torch

from tests.harness import attempt, flat
from tests.integrations.runs import launch, of
from tests.problems import loss_at, small_model, train_on_all_data

EXACT = {"compressor": "none", "calibrate": False, "mix_moments": False}


def run_cases(rank, folder):
    import lightning
    from lightning.pytorch.accelerators import MPSAccelerator
    from lightning.pytorch.plugins import MixedPrecision

    from tests.integrations import jobs

    jobs.set_up()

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
        job = jobs.Job(folder, actc={"compressor": "none"})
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
        job = jobs.Job(folder, actc={"compressor": "none"})
        trainer = jobs.lightning_trainer(job, callbacks=[Thawing()])
        trainer.fit(module := HeadFirst(), torch.utils.data.DataLoader(range(4)))
        return flat(module)

    def kept_files():
        job = jobs.Job(folder / "kept", saves=True, actc={"local_steps": 3})
        done = jobs.under_lightning(job, callbacks=[jobs.ModelCheckpoint(job.folder, "{epoch}")])
        (module := jobs.Module(job)).load_state_dict(
            torch.load(job.folder / "epoch=1.ckpt")["state_dict"]
        )
        return done, flat(module), sorted(path.name for path in job.folder.iterdir())

    def on_a_mac():
        """With stand-ins for MPS: the strategy's device, and how it starts its process group."""
        has_mps = mock.patch.object(MPSAccelerator, "is_available", lambda *_: True)
        gpus = mock.patch(
            "lightning.fabric.accelerators.mps._get_all_available_mps_gpus", lambda: [0]
        )
        starting = mock.patch("lightning.pytorch.strategies.ddp._init_dist_connection")
        with has_mps, gpus, starting as start, mock.patch.dict(os.environ, LOCAL_RANK="0"):
            with pytest.raises(ValueError, match="DDP family"):
                lightning.Trainer(accelerator="mps", strategy="ddp")
            ours = jobs.integrations.ACTCStrategy()
            lightning.Trainer(accelerator="mps", strategy=ours, num_nodes=2, logger=False)
            ours.setup_distributed()
            return (
                ours.root_device.type,
                start.call_args.args[1],
                start.call_args.kwargs["device_id"],
            )

    class OnAPlateau(jobs.Module):
        def training_step(self, batch):
            """The mean over the ranks falls, and rank 1's own value rises."""
            self.log("metric", self.global_step * [-3.0, 1.0][rank], sync_dist=True)
            return super().training_step(batch)

        def configure_optimizers(self):
            optimizer = torch.optim.AdamW(self.parameters(), lr=0.01)
            scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0)
            return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": "metric"}

    def plateau():
        trainer = jobs.lightning_trainer(job := jobs.Job(folder, 4))
        trainer.fit(OnAPlateau(job), jobs.DataLoader(jobs.training_text(job), jobs.BATCH))
        return trainer.optimizers[0].param_groups[0]["lr"]

    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=256.0))
    job = jobs.Job(folder, 4, actc=EXACT)
    return {
        "mac": attempt(on_a_mac),
        "plateau": attempt(plateau),
        "toggling": attempt(toggling),
        "thawing": attempt(thawing),
        "kept": attempt(kept_files),
        "clipped": [attempt(jobs.under_lightning, job, plugins=each) for each in ([scaled], [])],
    }


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_cases, 2, tmp_path_factory.mktemp("cases"))


def test_lightning_validates_and_saves_the_average_and_tidies_up(results):
    runs, saved, names = zip(*of(results, "kept"), strict=True)
    (first, logged), (second, _) = (run.logs for run in runs)
    assert all(map(torch.equal, first, second)) and len(first) == len(second) == 3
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
    for end in of(results, "toggling"):
        torch.testing.assert_close(end, flat(model), rtol=0, atol=1e-6)


def test_lightnings_fine_tuning_callback_may_add_a_group(results):
    model = small_model()
    for trained in (model[2], model):
        train_on_all_data(model, torch.optim.SGD(trained.parameters(), lr=0.1), 2, range(2))
    for end in of(results, "thawing"):
        torch.testing.assert_close(end, flat(model), rtol=0, atol=1e-6)


def test_lightning_clips_unscaled_gradients_in_half_precision(results):
    scaled, plain = (run.quiet_value for run in results[0]["clipped"])
    assert scaled.loss == pytest.approx(plain.loss, rel=2e-3) and plain.loss < 5.3


def test_lightning_takes_our_strategy_on_mps_with_a_group_on_the_cpu(results):
    assert of(results, "mac") == [("mps", "gloo", None)] * 2


def test_a_scheduler_reads_all_agents_mean_of_a_training_metric(results):
    assert of(results, "plateau") == [0.01, 0.01]
