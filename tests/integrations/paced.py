"""Jobs at the own pace on two hosts of unequal speeds. Agents import this."""

import json
import os
import shutil
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

import torch
import torch.distributed as dist
import transformers
from accelerate.data_loader import DataLoaderShard
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from torch.utils.data import DataLoader

from actc_torch.integrations import ACTCAccelerator
from actc_torch.integrations.survivors import survivor_group, use_torchs_group
from actc_torch.optim.agent.own_pace.steward import Steward
from tests.harness import flat
from tests.integrations import jobs, steady, tiny
from tests.integrations.hosts import show_and_wait
from tests.integrations.tiny import Job, Numbers

OWN = {"pace": "own", "cycle": 4, "delay": 1}
calls = []  # each collective call, behind the steps that this process has taken
steps = []


def count_calls():
    usual = Steward._call

    def counting(self, name, *arguments):
        if self._state.progress.steps:
            calls.append((len(steps), name))
        return usual(self, name, *arguments)

    Steward._call = counting


def compute(_=None):
    """Rank 1 is four times as slow."""
    steps.append(None)
    time.sleep(0.008 * (1 + 3 * dist.get_rank()))


def end_the_job():
    """Or its agent's threads would go on beside the next jobs of this process."""
    if (group := survivor_group()) and group.calls.agent:
        group.calls.agent.close()
    use_torchs_group()


def calls_in_mid_run():
    return [name for at, name in calls if 1 < at < len(steps) - 1]


def under_accelerate(job):
    """The loop of a DDP script, with a scheduler, and with a barrier at its end."""
    accelerator = ACTCAccelerator(
        cpu=True, gradient_accumulation_steps=job.accumulates, rejoins=True, **job.actc
    )
    model = tiny.Model()
    inner = torch.optim.AdamW(model.parameters(), job.rate)
    model, optimizer, scheduler, training, validation = accelerator.prepare(
        model, inner, torch.optim.lr_scheduler.ExponentialLR(inner, 0.99**0.5),
        DataLoader(job.training, job.batch, not isinstance(job.training, tiny.Stream)),
        DataLoader(job.validation, 4),
    )  # fmt: skip
    if job.resumes:
        accelerator.load_state(job.folder)
    (agent,) = accelerator.agents
    length = 0 if isinstance(job.training, tiny.Stream) else len(training) // job.accumulates
    for _ in range(length and agent.steps // length, job.epochs):
        model.train()
        for batch in training:
            with accelerator.accumulate(model):
                accelerator.backward(model(**batch)["loss"])
                optimizer.step()
                scheduler.step()
                optimizer.zero_grad()
            if accelerator.sync_gradients:
                model.seen.note_step(agent.steps, agent)
                job.after_step(agent)
                if is_stopped := accelerator.check_trigger():
                    break
        model.eval()
        with accelerator.shared_model():
            numbers = [accelerator.gather_for_metrics(model(**b)["logits"]) for b in validation]
        model.seen.note_means(agent, float(torch.cat(numbers).mean()))
        if job.saves:
            accelerator.save_state(job.folder)
        if is_stopped:
            break
    accelerator.wait_for_everyone()
    return model.result(agent)


UNDER = tiny.UNDER | {"Accelerate": under_accelerate}


def run(name, folder, data=None, **more):
    """What the job has seen, and its collective calls between its first steps and its last."""
    del calls[:], steps[:]
    job = Job(folder, data or Numbers(80), Numbers(11), 2, options=OWN, after_step=compute)
    job = replace(job, **more)
    job.more = job.more | ({"num_nodes": 2} if name == "Lightning" else {})
    return UNDER[name](job), calls_in_mid_run()


def beside_an_abandoned_loader(folder):
    batches = iter(DataLoaderShard(range(1)))
    next(batches)
    seen, _ = run("Accelerate", folder, epochs=1, accumulates=2)
    list(batches)
    return seen


def with_gathers(name, folder):
    """The user's own: after this agent's third step, and after its sixth."""
    sums = []

    def after_step(_):
        compute()
        if len(steps) in (3, 6):
            dist.all_reduce(total := torch.tensor(1.0 + dist.get_rank()))
            sums.append(float(total))

    run(name, folder, after_step=after_step)
    return sums


class _InterruptError(Exception):
    """Stands for a power cut."""


def interrupt_and_resume(name, folder):
    """Rank 0 has saved the first epoch alone, and rank 1 the second too."""

    def after_step(agent):
        compute()
        if agent.steps >= (30, 50)[agent.rank]:
            raise _InterruptError

    try:
        run(name, folder, epochs=4, saves=True, after_step=after_step)
    except _InterruptError:
        end_the_job()
    return run(name, folder, epochs=4, saves=True, resumes=True)[0]


def resume_at_the_end(name, folder):
    """Rank 1 lacks the last checkpoint."""
    run(name, folder, epochs=1, saves=True)
    shutil.copytree(folder, earlier := folder.with_name(f"{folder.name}, earlier"))
    ended = run(name, folder, saves=True, resumes=True)[0]
    return ended, run(name, earlier if dist.get_rank() else folder, saves=True, resumes=True)[0]


def change_pace(name, folder, first, second):
    run(name, folder, epochs=1, saves=True, options=first)
    return run(name, folder, saves=True, resumes=True, options=second)[0]


def trainer_by_steps(folder, stops=False):
    """Intervals that the slow host's count mostly jumps over."""
    seen = {"on_log": [], "on_evaluate": [], "on_save": []}
    hooks = {k: lambda state, _, v=v: v.append(state.global_step) for k, v in seen.items()}
    arguments = transformers.TrainingArguments(
        folder, use_cpu=True, report_to="none", disable_tqdm=True, max_steps=400 if stops else 45,
        per_device_train_batch_size=2, logging_steps=7, eval_strategy="steps", eval_steps=10,
        save_steps=20, load_best_model_at_end=True, learning_rate=1e-6,
    )  # fmt: skip
    callbacks = [steady.Hook(on_step_end=lambda *_: compute(), **hooks)]
    if stops and dist.get_rank():
        callbacks.append(transformers.EarlyStoppingCallback(1))
    model = tiny.Model()
    trainer = tiny.ACTCTrainer(
        model, arguments, None, Numbers(80), Numbers(16), callbacks=callbacks, actc_options=OWN
    )
    trainer.remove_callback(transformers.PrinterCallback)
    losses = [trainer.train().training_loss]
    losses += [each["loss"] for each in trainer.state.log_history if "loss" in each]
    seen["on_log"] = [each["step"] for each in trainer.state.log_history if "loss" in each]
    files = sorted(path.name for path in folder.iterdir())
    return seen, losses, trainer.state.global_step, flat(model), files, trainer.evaluate()


def lightning_by_steps(folder, stops=False):
    seen = {"validated": [], "saved": []}
    saver = ModelCheckpoint(folder, "{step}", every_n_train_steps=20, save_top_k=-1)
    watcher = LambdaCallback(
        on_train_batch_end=lambda *_: compute(),
        on_validation_end=lambda t, _: t.sanity_checking or seen["validated"].append(t.global_step),
        on_save_checkpoint=lambda t, *_: seen["saved"].append(t.global_step),
    )
    stopping = [EarlyStopping("loss", patience=1 if dist.get_rank() else 100)] * stops
    trainer = tiny.lightning.Trainer(
        accelerator="cpu", devices=1, num_nodes=2, max_steps=400 if stops else 45,
        strategy=tiny.ACTCStrategy(actc_options=OWN), callbacks=[watcher, saver, *stopping],
        logger=jobs.Notebook(), log_every_n_steps=7, val_check_interval=10,
        enable_progress_bar=False, enable_model_summary=False, reload_dataloaders_every_n_epochs=1,
    )  # fmt: skip
    module = tiny.Module(Job(folder, Numbers(80)))
    trainer.fit(module, DataLoader(Numbers(80), 2), DataLoader(Numbers(11), 4))
    files = sorted(path.name for path in folder.iterdir())
    return seen, trainer.global_step, flat(module), files, Path(saver.best_model_path).name


def under_trl(name, folder, is_stream=False):
    """Also the prompts of each generation."""
    del calls[:], steps[:]
    prompts, usual = [], steady.reward

    def reward(**given):
        prompts.append(given["prompts"]) if trainer.model.training else None
        return usual(**given)

    steady.OPTIONS, steady.reward = OWN, reward
    try:
        trainer = steady.trainer_for(name, folder, 12)
    finally:
        steady.reward = usual
    trainer.eval_dataset = trainer.train_dataset.select(range(3))
    if is_stream:
        trainer.train_dataset = trainer.train_dataset.to_iterable_dataset()

    def after_step(state, control):
        compute()
        control.should_evaluate |= len(steps) == 2

    trainer.add_callback(steady.Hook(on_step_end=after_step))
    trainer.remove_callback(transformers.PrinterCallback)
    ended_at = trainer.train().global_step
    evaluated = sum("eval_loss" in each for each in trainer.state.log_history)
    return ended_at, flat(trainer.model), calls_in_mid_run(), evaluated, prompts


def trains_twice(folder):
    """The optimizer's clock goes on, and `Trainer`'s count begins again. It has workers."""
    arguments = transformers.TrainingArguments(
        folder, use_cpu=True, report_to="none", disable_tqdm=True, max_steps=8, save_strategy="no",
        dataloader_num_workers=1, dataloader_multiprocessing_context="fork",
    )  # fmt: skip
    trainer = tiny.ACTCTrainer(tiny.Model(), arguments, None, Numbers(80), actc_options=OWN)
    trainer.add_callback(steady.Hook(on_step_end=lambda *_: compute()))
    trainer.remove_callback(transformers.PrinterCallback)
    return [(trainer.train().global_step, trainer.agent.steps) for _ in range(2)]


def accelerate_by_steps(folder, trigger_at):
    accelerator, model = ACTCAccelerator(cpu=True, actc_options=OWN), tiny.Model()
    model, optimizer, loader = accelerator.prepare(
        model, torch.optim.AdamW(model.parameters()), DataLoader(Numbers(20), 2)
    )
    (agent,), triggers = accelerator.agents, 0
    for step, batch in enumerate(agent.batches(loader, 30)):
        accelerator.backward(model(**batch)["loss"])
        optimizer.step()
        compute()
        if step == trigger_at and agent.rank:
            accelerator.set_trigger()
        triggers += accelerator.check_trigger()
    return agent.steps, triggers, model.result(agent).weights


def with_sigterm(folder):
    """The step at which this process ends. Rank 1 gets the signal."""

    def after_step(_):
        compute()
        if dist.get_rank() and len(steps) == 3:
            os.kill(os.getpid(), signal.SIGTERM)

    try:
        return run("Lightning", folder, after_step=after_step)[0].steps
    except SystemExit:
        return len(steps)


def with_plateaus(folder):
    arguments = {"lr_scheduler_type": "reduce_lr_on_plateau"}
    return run("Trainer", folder, more=arguments)


def main(name):
    """Under `hosts.Hosts`, for 120 steps."""
    job = Job(Path("run"), Numbers(40), Numbers(11), 12, saves=True, options=OWN)
    job.more = {"num_nodes": int(os.environ["WORLD_SIZE"])} if name == "Lightning" else {}
    job.resumes = Path("run").exists()

    def after_step(agent):
        if len(agent.members) == 1:
            Path("alone").touch()
        time.sleep(0.01)
        show_and_wait(agent.steps)

    job.after_step = after_step
    show_and_wait(0)
    seen = UNDER[name](job)
    Path("result").write_text(json.dumps(vars(seen) | {"weights": float(seen.weights.sum())}))


if __name__ == "__main__":
    main(*sys.argv[1:])
