"""One job under each framework that notes which examples it sees. Agents import this.

An example is a number. A validation example's loss is that number, so the right mean is known.
"""

import json
import sys
from dataclasses import dataclass, field
from pathlib import Path

import lightning
import torch
import torchmetrics
import transformers
from accelerate.utils import ProjectConfiguration
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, Dataset, IterableDataset

from actc_torch.integrations import ACTCAccelerator, ACTCStrategy, ACTCTrainer
from tests.harness import flat
from tests.integrations.hosts import OPTIONS, show_and_wait
from tests.integrations.runs import Seen


class Numbers(Dataset):
    def __init__(self, *bounds):
        self.numbers = range(*bounds)

    def __len__(self):
        return len(self.numbers)

    def __getitem__(self, index):
        return {"labels": self.numbers[index], "x": torch.randn(16)}  # as if it were augmented


class Stream(IterableDataset):
    def __init__(self, *bounds):
        self.examples = Numbers(*bounds)

    def __iter__(self):
        return (self.examples[k] for k in range(len(self.examples)))


@dataclass
class Job:
    folder: Path
    training: Dataset
    validation: Dataset = field(default_factory=lambda: Numbers(6))
    epochs: int = 1
    steps: int = -1  # which a stream needs under Trainer
    batch: int = 2
    accumulates: int = 1
    rate: float = 0.01
    saves: bool = False  # after each epoch, keeping one
    resumes: bool = False
    options: dict = field(default_factory=dict)
    after_step: object = lambda agent: None
    more: dict = field(default_factory=dict)  # for the framework's trainer

    @property
    def actc(self):
        return {"actc_options": {"overhead": None} | self.options}


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer, self.seen = torch.nn.Linear(16, 64), Seen()

    def forward(self, x, labels):
        if not self.training:
            return {"loss": labels.float().mean(), "logits": labels.float()}
        self.seen.batches.append(labels.tolist())
        return {"loss": (self.layer(x) - 1).square().mean()}

    def result(self, agent):
        self.seen.steps, self.seen.rate = agent.steps, agent.param_groups[0]["lr"]
        with agent.shared_model(self):
            self.seen.weights = flat(self)
        return self.seen


def under_trainer(job):
    arguments = transformers.TrainingArguments(
        job.folder, use_cpu=True, report_to="none", disable_tqdm=True,
        num_train_epochs=job.epochs, max_steps=job.steps, per_device_train_batch_size=job.batch,
        gradient_accumulation_steps=job.accumulates, per_device_eval_batch_size=4,
        eval_strategy="epoch", save_strategy="epoch" if job.saves else "no", save_total_limit=1,
        learning_rate=job.rate, logging_strategy="no", **job.more,
    )  # fmt: skip
    model = Model()

    class Watcher(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            model.seen.note_step(state.global_step, trainer.agent)
            job.after_step(trainer.agent)

        def on_evaluate(self, args, state, control, metrics, **_):
            model.seen.note_means(trainer.agent, metrics["eval_loss"])

    data = job.training, job.validation
    trainer = ACTCTrainer(model, arguments, None, *data, callbacks=[Watcher()], **job.actc)
    trainer.remove_callback(transformers.PrinterCallback)
    trainer.train(job.resumes)
    return model.result(trainer.agent)


class Module(lightning.LightningModule):
    def __init__(self, job):
        super().__init__()
        self.job, self.model, self.mean = job, Model(), torchmetrics.MeanMetric()

    def training_step(self, batch):
        return self.model(**batch)["loss"]

    def validation_step(self, batch):
        loss, numbers = self.model(**batch).values()
        self.log("loss", loss, sync_dist=True, batch_size=len(numbers))
        self.mean.update(numbers)
        self.log("mean", self.mean)

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), self.job.rate)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.99)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


def under_lightning(job, callbacks=(), module=None):
    module = module or Module(job)
    seen = module.model.seen

    def after_step(trainer, *_):
        seen.note_step(trainer.global_step, trainer.strategy.agents[0])
        job.after_step(trainer.strategy.agents[0])

    def after_validating(trainer, _):
        means = (float(trainer.callback_metrics[name]) for name in ("loss", "mean"))
        seen.note_means(trainer.strategy.agents[0], *means)

    watcher = LambdaCallback(on_train_batch_end=after_step, on_validation_end=after_validating)
    saver = ModelCheckpoint(job.folder, save_last=True, enable_version_counter=False)
    saver.setup = lambda *_, **__: None  # or all would use rank 0's folder, which is on this disk
    trainer = lightning.Trainer(
        accelerator="cpu", devices=1, max_epochs=job.epochs, strategy=ACTCStrategy(**job.actc),
        callbacks=[watcher, *callbacks, *[saver] * job.saves], enable_checkpointing=job.saves,
        logger=job.saves and CSVLogger(job.folder), accumulate_grad_batches=job.accumulates,
        enable_progress_bar=False, enable_model_summary=False, num_sanity_val_steps=0,
        **{"num_nodes": 3} | job.more,
    )  # fmt: skip
    loaders = DataLoader(job.training, job.batch), DataLoader(job.validation, 4)
    trainer.fit(module, *loaders, ckpt_path=job.folder / "last.ckpt" if job.resumes else None)
    return module.model.result(trainer.strategy.agents[0])


def under_accelerate(job):
    project = ProjectConfiguration(job.folder, None, True, total_limit=1)
    accelerator = ACTCAccelerator(
        cpu=True, project_config=project, gradient_accumulation_steps=job.accumulates,
        rejoins=True, **job.actc,
    )  # fmt: skip
    model = Model()
    loaders = DataLoader(job.training, job.batch), DataLoader(job.validation, 4)
    model, optimizer, training, validation = accelerator.prepare(
        model, torch.optim.AdamW(model.parameters(), job.rate), *loaders
    )
    if job.resumes:
        accelerator.load_state()
    (agent,), is_sized = accelerator.agents, not isinstance(job.training, IterableDataset)
    length = -(-len(training) // job.accumulates) if is_sized else 1
    while agent.steps < job.epochs * length:
        model.train()
        for batch in training:
            with accelerator.accumulate(model):
                accelerator.backward(model(**batch)["loss"])
                optimizer.step()
                optimizer.zero_grad()
            if accelerator.sync_gradients:
                model.seen.note_step(agent.steps, agent)
                job.after_step(agent)
                if is_sized and not agent.steps % length:
                    break
        model.eval()
        numbers = [accelerator.gather_for_metrics(model(**b)["logits"]) for b in validation]
        model.seen.evaluated.append(torch.cat(numbers).tolist())
        model.seen.note_means(agent, float(torch.cat(numbers).mean()))
        if job.saves:
            accelerator.save_state()
    return model.result(agent)


UNDER = {"Trainer": under_trainer, "Lightning": under_lightning, "Accelerate": under_accelerate}


def main(framework, how):
    """Under `hosts.Hosts`, for 72 steps. `alone` makes a checkpoint of step 60 by itself."""
    job = Job(Path("run"), Numbers(24), Numbers(11), 12, saves=True)
    job.more = {"num_nodes": 1 if how == "alone" else 2} if framework == "Lightning" else {}
    if how == "alone":
        job.batch, job.epochs = 4, 10
    else:
        job.resumes, job.options = Path("run").exists(), OPTIONS
        job.after_step = lambda agent: show_and_wait(agent.steps)
        show_and_wait(0)
    seen = UNDER[framework](job)
    Path("result").write_text(json.dumps(vars(seen) | {"weights": float(seen.weights.sum())}))


if __name__ == "__main__":
    main(*sys.argv[1:])
