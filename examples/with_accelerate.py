"""Hugging Face Accelerate, with the model prepared so that it is not wrapped in DDP.

torchrun --nproc-per-node 2 examples/with_accelerate.py
"""

import torch
import torch.nn.functional as F
from accelerate import Accelerator
from common import digits, mlp, report
from torch.utils.data import DataLoader

import actc_torch as actc

EPOCHS = 10

accelerator = Accelerator(cpu=True)
train_set, (test_x, test_y) = digits()
# evaluation_mode places the model and sets up mixed precision, and leaves out only DDP.
model = accelerator.prepare_model(mlp(), evaluation_mode=True)
agent = actc.wrap(torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9), model)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(agent, EPOCHS)
optimizer, loader = accelerator.prepare(agent, DataLoader(train_set, batch_size=32, shuffle=True))

for _ in range(EPOCHS):
    for x, y in loader:
        optimizer.zero_grad()
        accelerator.backward(F.cross_entropy(model(x), y))
        optimizer.step()
    scheduler.step()

report(model, agent, lambda: F.cross_entropy(model(test_x), test_y))
accelerator.end_training()
