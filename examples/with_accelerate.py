"""Hugging Face Accelerate: `ACTCAccelerator` in place of `Accelerator`.

torchrun --nproc-per-node 2 examples/with_accelerate.py
"""

import torch
import torch.nn.functional as F
from common import digits, mlp, report
from torch.utils.data import DataLoader

from actc_torch.integrations import ACTCAccelerator

EPOCHS = 10

accelerator = ACTCAccelerator(cpu=True)
train_set, (test_x, test_y) = digits()
model = mlp()
optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)
loader = DataLoader(train_set, batch_size=32, shuffle=True)
model, optimizer, loader = accelerator.prepare(model, optimizer, loader)

for _ in range(EPOCHS):
    for x, y in loader:
        optimizer.zero_grad()
        accelerator.backward(F.cross_entropy(model(x), y))
        optimizer.step()
    scheduler.step()

accelerator.save_state("runs/with_accelerate")
report(model, accelerator.agents[0], lambda: F.cross_entropy(model(test_x), test_y))
accelerator.end_training()
