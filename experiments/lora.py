"""A LoRA fine-tune of a pretrained language model on 2 agents, under Transformers' Trainer."""

import tempfile

import peft
import torch
import torch.distributed as dist
import transformers

from actc_torch.integrations import ACTCTrainer

from . import reports
from .processes import bytes_written, run_agents
from .tasks import bible

AGENTS, CONTEXT, BATCH, RATE, RANK = 2, 64, 4, 2e-3, 8
TRAINERS = {"DDP": transformers.Trainer, "ACTCTrainer": ACTCTrainer}


def windows_of(name, count):
    """Spread over the whole text. Each has its first label masked: nothing predicts it."""
    tokenizer, text = transformers.AutoTokenizer.from_pretrained(name), " ".join(bible().split())
    starts = torch.randperm(len(text) // 600, generator=torch.Generator().manual_seed(0))[:count]
    passages = [text[600 * start : 600 * (start + 1)] for start in starts.tolist()]
    ids = tokenizer(passages, truncation=True, max_length=CONTEXT)["input_ids"]
    return [{"input_ids": each, "labels": [-100, *each[1:]]} for each in ids]


class Meter(transformers.TrainerCallback):
    """Bytes up to the first step, which include the start, and in all."""

    def __init__(self):
        self.zero = bytes_written()

    def on_step_end(self, args, state, control, **kwargs):
        if state.global_step == 1:
            self.first = bytes_written() - self.zero


def fine_tune(rank, method, name, steps, held_out):
    dist.init_process_group("gloo")
    transformers.set_seed(0)
    base = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    model = peft.get_peft_model(base, peft.LoraConfig(r=RANK, target_modules="all-linear"))
    windows = windows_of(name, held_out + steps * BATCH * AGENTS)
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder, use_cpu=True, ddp_backend="gloo", ddp_find_unused_parameters=False,
            max_steps=steps, warmup_steps=steps // 10, learning_rate=RATE, save_strategy="no",
            per_device_train_batch_size=BATCH, label_names=["labels"], report_to="none",
            disable_tqdm=True, prediction_loss_only=True,
            eval_on_start=True,  # an evaluate() before train() would leave DDP out
        )  # fmt: skip
        trainer = TRAINERS[method](model, arguments, None, windows[held_out:], windows[:held_out])
        trainer.add_callback(meter := Meter())
        trainer.train()
        sent = bytes_written() - meter.zero
        before, after = trainer.state.log_history[0]["eval_loss"], trainer.evaluate()["eval_loss"]
    return [before, after, meter.first, sent - meter.first, model.get_nb_trainable_parameters()[0]]


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a hub name or a folder")
    arguments = parser.parse_args()
    steps, held_out = (3, 8) if arguments.quick else (120, 192)
    rows = []
    for method in TRAINERS:
        results = run_agents(fine_tune, AGENTS, method, arguments.model, steps, held_out)
        before, after, first, rest, size = map(max, zip(*results, strict=True))
        bits = 8 * rest / size / (steps - 1)
        rows.append(
            [
                method,
                f"{before:.3f}",
                f"{after:.3f}",
                f"{first / 1e6:.1f}",
                f"{rest / 1e6:.1f}",
                f"{bits:.1f}",
            ]
        )
        print(f"{size:,} trained parameters")
    header = [
        "",
        "loss before",
        "loss after",
        "MB to the first step",
        "MB after it",
        "bits per trained parameter and step",
    ]
    reports.publish(reports.output_folder(arguments), "lora", reports.table(header, rows))


if __name__ == "__main__":
    main()
