"""Two nodes of two devices: FSDP2 within each node, and ACTC between them.

torchrun --nproc-per-node 4 examples/with_fsdp2.py
"""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from common import digits, mlp
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, DistributedSampler

import actc_torch as actc

EPOCHS, DEVICES = 10, 2

dist.init_process_group("gloo")
shape = dist.get_world_size() // DEVICES, DEVICES
mesh = init_device_mesh("cpu", shape, mesh_dim_names=("nodes", "devices"))

torch.manual_seed(0)  # the processes of a node cut their shards from one model
model = fully_shard(mlp(), mesh=mesh["devices"])
optimizer = actc.wrap(torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9), model, mesh=mesh)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)

train_set, (test_x, test_y) = digits()
sampler = DistributedSampler(train_set)
for epoch in range(EPOCHS):
    sampler.set_epoch(epoch)
    for x, y in DataLoader(train_set, batch_size=16, sampler=sampler):
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
    scheduler.step()

with optimizer.averaged(), torch.no_grad():
    loss = F.cross_entropy(model(test_x), test_y)
if dist.get_rank() == 0:
    print(f"test loss {loss:.3f}, {optimizer.world_size} agents")
dist.destroy_process_group()
