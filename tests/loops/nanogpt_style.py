"""A loop in the style of nanoGPT's, written for torch's DDP. Its argument is an output folder."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel as DDP

from actc_torch.training.gpt import GPT, GPTSize
from tests.texts import CONTEXT, text_loss

STEPS, MICRO_STEPS, RATE = 200, 2, 5e-3

dist.init_process_group("gloo")
rank = dist.get_rank()
torch.manual_seed(1337 + rank)
model = GPT(GPTSize(width=32, layers=1, heads=2, context=CONTEXT))
scaler = torch.amp.GradScaler("cpu")
optimizer = torch.optim.AdamW(model.parameters(), lr=RATE, betas=(0.9, 0.95), weight_decay=0.1)
model = torch.compile(model, backend="aot_eager")
model = DDP(model, device_ids=None)
raw_model = model.module


@torch.no_grad()
def estimate_loss():
    model.eval()
    loss = text_loss(model).item()
    model.train()
    return loss


for step in range(STEPS + 1):
    for group in optimizer.param_groups:
        group["lr"] = RATE * min((step + 1) / 10, 1 - step / STEPS)
    if step % (STEPS // 2) == 0 and rank == 0:
        loss = estimate_loss()
        saved = {"model": raw_model.state_dict(), "optimizer": optimizer.state_dict(), "loss": loss}
        torch.save(saved, Path(sys.argv[1], "checkpoint.pt"))
    for micro_step in range(MICRO_STEPS):
        model.require_backward_grad_sync = micro_step == MICRO_STEPS - 1
        loss = text_loss(model, rank, MICRO_STEPS * step + micro_step) / MICRO_STEPS
        scaler.scale(loss).backward()
    scaler.unscale_(optimizer)
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    scaler.step(optimizer)
    scaler.update()
    optimizer.zero_grad(set_to_none=True)
dist.destroy_process_group()
