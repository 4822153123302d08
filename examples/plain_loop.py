"""A plain loop with mixed precision, clipping, accumulation and a scheduler.

torchrun --nproc-per-node 2 examples/plain_loop.py
"""

import torch
import torch.nn.functional as F
from common import digits, mlp, report
from torch.utils.data import DataLoader, DistributedSampler

import actc_torch as actc

EPOCHS, ACCUMULATE = 10, 2

train_set, (test_x, test_y) = digits()
model = mlp()
optimizer = actc.wrap(torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9), model)
sampler = DistributedSampler(train_set, optimizer.world_size, optimizer.rank)
loader = DataLoader(train_set, batch_size=16, sampler=sampler)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)
scaler = torch.amp.GradScaler("cpu")

for epoch in range(EPOCHS):
    sampler.set_epoch(epoch)
    for index, (x, y) in enumerate(loader, 1):
        with torch.autocast("cpu", torch.float16):
            loss = F.cross_entropy(model(x), y) / ACCUMULATE
        scaler.scale(loss).backward()  # nothing is sent here, so there is no no_sync()
        if index % ACCUMULATE == 0 or index == len(loader):
            scaler.unscale_(optimizer)
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            scaler.step(optimizer)
            scaler.update()
            optimizer.zero_grad()
    scheduler.step()

report(model, optimizer, lambda: F.cross_entropy(model(test_x), test_y))
