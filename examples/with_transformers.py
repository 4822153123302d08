"""Hugging Face Transformers: `ACTCTrainer` in place of `Trainer`, on a small GPT-2.

torchrun --nproc-per-node 2 examples/with_transformers.py
"""

from pydoc_data.topics import topics

import torch
from common import report
from transformers import GPT2Config, GPT2LMHeadModel, TrainingArguments, set_seed

from actc_torch.integrations import ACTCTrainer

CONTEXT = 32

windows = torch.tensor(list("\n".join(topics.values()).encode())).unfold(0, CONTEXT, CONTEXT)
is_held_out = torch.arange(len(windows)) % 50 == 0
held_out = windows[is_held_out]

set_seed(0)
config = GPT2Config(
    vocab_size=256,
    n_positions=CONTEXT,
    n_embd=48,
    n_layer=2,
    n_head=2,
    bos_token_id=0,
    eos_token_id=0,
)
model = GPT2LMHeadModel(config)
arguments = TrainingArguments(
    "runs/with_transformers",
    use_cpu=True,
    max_steps=150,
    warmup_steps=20,
    learning_rate=2.5e-3,
    logging_steps=50,
    report_to="none",
)
examples = [{"input_ids": window, "labels": window} for window in windows[~is_held_out]]
trainer = ACTCTrainer(model, arguments, train_dataset=examples)
trainer.train()

report(model, trainer.agent, lambda: model(held_out, labels=held_out).loss)
