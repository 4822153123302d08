"""PyTorch Lightning: `ACTCStrategy` in place of DDP.

torchrun --nproc-per-node 2 examples/with_lightning.py
"""

import os

import lightning
import torch
import torch.nn.functional as F
from common import digits, mlp, report
from torch.utils.data import DataLoader

from actc_torch.integrations import ACTCStrategy

EPOCHS = 10


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = mlp()

    def training_step(self, batch, index):
        return F.cross_entropy(self.model(batch[0]), batch[1])

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)]


train_set, (test_x, test_y) = digits()
module = Classifier()
devices = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
trainer = lightning.Trainer(
    accelerator="cpu",
    devices=devices,
    num_nodes=int(os.environ.get("WORLD_SIZE", 1)) // devices,
    strategy=ACTCStrategy(),
    max_epochs=EPOCHS,
    default_root_dir="runs/with_lightning",
    logger=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
trainer.fit(module, DataLoader(train_set, batch_size=32, shuffle=True))

report(module, trainer.optimizers[0], lambda: F.cross_entropy(module.model(test_x), test_y))
