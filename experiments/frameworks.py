"""What each framework adds to a step on a link with a 60 ms round trip. Needs root and vde.

A sleep in the forward pass stands for a GPU's 100 ms. Each loop also runs alone, with no link.
"""

import os
import tempfile
import time

import datasets
import lightning
import tokenizers
import torch
import torch.distributed as dist
import transformers
import trl
from torch.utils.data import DataLoader

import actc_torch as actc
from actc_torch.integrations import ACTCAccelerator, ACTCStrategy, ACTCTrainer

from . import namespaces, reports
from .processes import run_agents

ROUND_TRIP_MS, COMPUTING, BATCH, LENGTH = 60, 0.1, 2, 16


def make_model(stamps=None):
    """With `stamps`, it sleeps in each forward pass, and notes when that began."""
    sizes = {"n_positions": 64, "n_embd": 48, "n_layer": 1, "n_head": 2, "vocab_size": 256}
    config = transformers.GPT2Config(**sizes, use_cache=False, bos_token_id=0, eos_token_id=0)
    model = transformers.GPT2LMHeadModel(config)
    if stamps is not None:

        def compute(*_):
            stamps.append(time.perf_counter())
            time.sleep(COMPUTING)

        model.transformer.register_forward_pre_hook(compute)
    return model


def windows(steps):
    return torch.randint(32, 127, (2 * BATCH * steps, LENGTH), generator=torch.manual_seed(0))


def examples(steps):
    return [{"input_ids": each, "labels": each} for each in windows(steps)]


def stream(steps):
    return datasets.Dataset.from_list(examples(steps)).to_iterable_dataset().with_format("torch")


def bare_loop(model, steps, folder):
    optimizer = actc.wrap(torch.optim.AdamW(model.parameters()), model)
    for _, batch in zip(range(steps), DataLoader(examples(steps), BATCH), strict=False):
        model(**batch).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
    optimizer.close()


def arguments(steps, folder):
    return {
        "output_dir": folder, "use_cpu": True, "ddp_backend": "gloo", "report_to": "none",
        "disable_tqdm": True, "max_steps": steps, "logging_steps": 10, "save_strategy": "no",
        "per_device_train_batch_size": BATCH, "bf16": False, "gradient_checkpointing": False,
    }  # fmt: skip


def under_trainer(model, steps, folder):
    given = transformers.TrainingArguments(**arguments(steps, folder))
    ACTCTrainer(model, given, train_dataset=stream(steps)).train()


def under_trl(base, config, columns, model, steps, folder, **more):
    letters = tokenizers.models.BPE({chr(code): code for code in range(256)}, [])
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizers.Tokenizer(letters), eos_token="\0", pad_token="\0"
    )
    texts = [bytes(each.tolist()).decode() for each in windows(steps)]
    rows = datasets.Dataset.from_dict(dict.fromkeys(columns, texts))
    kind, given = type("Ours", (ACTCTrainer, base), {}), config(**arguments(steps, folder))
    kind(model, args=given, train_dataset=rows, processing_class=tokenizer, **more).train()


def under_sft(*job):
    under_trl(trl.SFTTrainer, trl.SFTConfig, ["text"], *job)


def under_dpo(*job):
    columns = "prompt", "chosen", "rejected"
    under_trl(trl.DPOTrainer, trl.DPOConfig, columns, *job, ref_model=make_model())


def under_lightning(model, steps, folder):
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def training_step(self, batch):
            self.log("loss", loss := self.model(**batch).loss, sync_dist=True)
            return loss

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters())

    lightning.Trainer(
        accelerator="cpu", devices=1, num_nodes=dist.get_world_size(), strategy=ACTCStrategy(),
        max_steps=steps, max_time={"hours": 1}, logger=False, enable_checkpointing=False,
        enable_progress_bar=False, enable_model_summary=False, gradient_clip_val=1.0,
    ).fit(Module(), DataLoader(examples(steps), BATCH))  # fmt: skip


def under_accelerate(model, steps, folder):
    accelerator = ACTCAccelerator(cpu=True)
    model, optimizer, loader = accelerator.prepare(
        model, torch.optim.AdamW(model.parameters()), DataLoader(stream(steps), BATCH)
    )
    for _, batch in zip(range(steps), loader, strict=False):
        accelerator.backward(model(**batch).loss)
        accelerator.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        accelerator.check_trigger()


LOOPS = {
    "a bare loop": bare_loop,
    "Trainer": under_trainer,
    "TRL's SFTTrainer": under_sft,
    "TRL's DPOTrainer": under_dpo,
    "Lightning": under_lightning,
    "Accelerate": under_accelerate,
}


def agent(rank, untimed, timed):
    """For each loop, the mean seconds of a step."""
    os.environ.update(ACCELERATE_USE_CPU="true", LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
    os.environ.update(GROUP_RANK=str(rank), TORCHELASTIC_RUN_ID="frameworks")
    dist.init_process_group("gloo")
    seconds = {}
    for name, loop in LOOPS.items():
        with tempfile.TemporaryDirectory() as folder:
            loop(make_model(stamps := []), untimed + timed + 1, folder)
        seconds[name] = (stamps[-1] - stamps[-1 - timed]) / timed
    return seconds


def main():
    given = reports.parser_for(__doc__).parse_args()
    untimed, timed = (2, 4) if given.quick else (40, 100)
    (alone,) = run_agents(agent, 1, 2, timed // 2)
    with namespaces.network(2, ROUND_TRIP_MS) as hosts:
        found = run_agents(agent, 2, untimed, timed, hosts=hosts)
    linked = {name: max(each[name] for each in found) for name in LOOPS}
    overheads = {name: linked[name] / alone[name] for name in LOOPS}
    header = "", "alone, ms", "on the link, ms", "overhead", "against the bare loop's"
    rows = [
        [
            name,
            f"{1e3 * alone[name]:.0f}",
            f"{1e3 * linked[name]:.0f}",
            f"{overhead:.2f}",
            f"{overhead / overheads['a bare loop']:.2f}",
        ]
        for name, overhead in overheads.items()
    ]
    reports.publish(reports.output_folder(given), "frameworks", reports.table(header, rows))


if __name__ == "__main__":
    main()
