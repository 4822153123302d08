"""One small GPT-2 job under each framework, with DDP or with ACTC. Agents import this."""

import contextlib
import os
from dataclasses import dataclass, field
from pathlib import Path

import accelerate
import lightning
import torch
import torch.distributed as dist
import transformers
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader

from actc_torch import integrations
from experiments.processes import bytes_written
from tests.harness import flat
from tests.integrations.runs import UNTUNED, Outcome
from tests.texts import CONTEXT, TRAINING, VALIDATION

RATE, BATCH, WIDTH = 2.5e-3, 8, 48


@dataclass
class Job:
    folder: Path
    steps: int = 8
    ours: bool = True
    saves: bool = False  # half-way
    resumes: bool = False
    accumulates: int = 1
    dropout: float = 0.1
    actc: dict | None = field(default_factory=dict)  # None leaves all to `wrap`, which then tunes
    devices_per_agent: int = 1
    held_out: int | None = 16  # windows

    @property
    def options(self):
        """For the integration."""
        given = {} if self.actc is None or not self.ours else {"actc_options": UNTUNED | self.actc}
        if self.devices_per_agent > 1:
            given["devices_per_agent"] = self.devices_per_agent
        return given


def gpt2(seed=0, dropout=0.1):
    transformers.set_seed(seed)
    sizes = {
        "n_positions": CONTEXT + 1,
        "n_embd": WIDTH,
        "n_layer": 1,
        "n_head": 2,
        "vocab_size": 256,
    }
    config = transformers.GPT2Config(
        **sizes, attn_pdrop=0.0, embd_pdrop=dropout, resid_pdrop=dropout,
        activation_function="relu", use_cache=False, bos_token_id=0, eos_token_id=0,
    )  # fmt: skip
    return transformers.GPT2LMHeadModel(config)


def examples(windows):
    labels = windows.index_fill(1, torch.tensor(0), -100)  # nothing predicts the first
    return [{"input_ids": x, "labels": y} for x, y in zip(windows, labels, strict=True)]


def training_text(job):
    """For two epochs: Lightning and Accelerate resume at the start of one."""
    return examples(TRAINING[: job.steps // 2 * BATCH * job.accumulates * dist.get_world_size()])


def validation_loss(model, job):
    with torch.no_grad():
        windows = VALIDATION[: job.held_out]
        return model.eval()(windows, labels=windows).loss.item()


def adamw(model, job):
    optimizer = torch.optim.AdamW(model.parameters(), lr=RATE)
    return optimizer, transformers.get_linear_schedule_with_warmup(
        optimizer, job.steps // 5, job.steps
    )


def outcome(model, job, written, logs=()):
    bits = 8 * (bytes_written() - written) / job.steps / len(flat(model))
    return Outcome(flat(model), validation_loss(model, job), bits, list(logs))


def under_trainer(job, model=None, kind=None, **more):
    arguments = transformers.TrainingArguments(
        job.folder, use_cpu=True, ddp_backend="gloo", report_to="none", disable_tqdm=True,
        max_steps=job.steps, warmup_steps=job.steps // 5, learning_rate=RATE,
        per_device_train_batch_size=BATCH, gradient_accumulation_steps=job.accumulates,
        per_device_eval_batch_size=8, ddp_find_unused_parameters=False,
        eval_strategy="steps", eval_steps=job.steps // 2, logging_steps=job.steps // 2,
        save_strategy="steps" if job.saves else "no", save_steps=job.steps // 2, **more,
    )  # fmt: skip
    kind = kind or (integrations.ACTCTrainer if job.ours else transformers.Trainer)
    model, data = model or gpt2(job.resumes, job.dropout), training_text(job)
    held_out = examples(VALIDATION[: job.held_out])
    trainer = kind(model, arguments, None, data, held_out, **job.options)
    written = bytes_written()
    trainer.train(str(job.folder / f"checkpoint-{job.steps // 2}") if job.resumes else None)
    return outcome(model, job, written, trainer.state.log_history)


class Module(lightning.LightningModule):
    def __init__(self, job):
        super().__init__()
        self.job, self.model, self.validated = job, gpt2(job.resumes, job.dropout), []

    def training_step(self, batch):
        return self.model(**batch).loss

    def validation_step(self, batch):
        self.validated.append(flat(self.model))

    def configure_optimizers(self):
        optimizer, scheduler = adamw(self, self.job)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


class Notebook(lightning.pytorch.loggers.Logger):
    name = version = "notebook"

    def __init__(self):
        super().__init__()
        self.entries = []

    def log_metrics(self, metrics, step=None):
        self.entries.append(metrics)

    def log_hyperparams(self, *args, **kwargs):
        pass


def lightning_trainer(job, **more):
    return lightning.Trainer(
        accelerator="cpu", devices=dist.get_world_size(), max_epochs=2, log_every_n_steps=2,
        strategy=integrations.ACTCStrategy(**job.options) if job.ours else DDPStrategy(),
        enable_progress_bar=False, enable_model_summary=False, enable_checkpointing=job.saves,
        accumulate_grad_batches=job.accumulates, logger=Notebook(), **more,
    )  # fmt: skip


def under_lightning(job, **more):
    saver = [ModelCheckpoint(job.folder, "{epoch}", save_top_k=-1)] if job.saves else []
    trainer = lightning_trainer(job, **{"callbacks": saver, "gradient_clip_val": 1.0, **more})
    module, written = Module(job), bytes_written()
    loaders = DataLoader(training_text(job), BATCH, True), DataLoader(examples(VALIDATION[:2]), 2)
    trainer.fit(module, *loaders, ckpt_path=job.folder / "epoch=0.ckpt" if job.resumes else None)
    return outcome(module.model, job, written, [module.validated, trainer.logger.entries])


def under_accelerate(job, saves_on=None, reloads=False, ends_with="averaged"):
    kind = integrations.ACTCAccelerator if job.ours else accelerate.Accelerator
    accelerator = kind(cpu=True, gradient_accumulation_steps=job.accumulates, **job.options)
    plain = gpt2(job.resumes, job.dropout)
    optimizer, scheduler = adamw(plain, job)
    loader = DataLoader(training_text(job), BATCH)
    optimizer, model, loader = accelerator.prepare(optimizer, plain, loader)
    accelerator.register_for_checkpointing(scheduler)
    written = bytes_written()
    if job.resumes:
        accelerator.load_state(job.folder)
    for epoch in range(job.resumes, 2):
        for batch in loader:
            with accelerator.accumulate(model):
                accelerator.backward(model(**batch).loss)
                optimizer.step()
                optimizer.zero_grad()
            if accelerator.sync_gradients:
                scheduler.step()
        if job.saves and not epoch and saves_on in (None, dist.get_rank()):
            accelerator.save_state(job.folder)
        accelerator.wait_for_everyone()
        if reloads and not epoch:
            accelerator.load_state(job.folder)
    with getattr(accelerator, ends_with)() if job.ours else contextlib.nullcontext():
        return outcome(plain, job, written)


UNDER = {"Trainer": under_trainer, "Lightning": under_lightning, "Accelerate": under_accelerate}


def set_up():
    os.environ.update(ACCELERATE_USE_CPU="true")
    dist.init_process_group("gloo")


def without_own_files(folder, *ranks):
    dist.barrier()
    for path in folder.rglob(f"*agent-{dist.get_rank()}.actc") if dist.get_rank() in ranks else ():
        path.unlink()
    dist.barrier()
