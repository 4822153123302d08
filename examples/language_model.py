"""A small Transformer learns Python's built-in manual, byte by byte, with AdamW.

torchrun --nproc-per-node 2 examples/language_model.py
"""

from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
from common import report
from torch import nn

import actc_torch as actc

STEPS, CONTEXT, WIDTH = 200, 32, 64


class LanguageModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.tokens = nn.Embedding(256, WIDTH)
        self.positions = nn.Parameter(torch.zeros(CONTEXT, WIDTH))
        layer = nn.TransformerEncoderLayer(WIDTH, 4, 2 * WIDTH, 0.0, batch_first=True)
        self.layers = nn.TransformerEncoder(layer, 2)
        self.head = nn.Linear(WIDTH, 256)

    def forward(self, windows):
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT)
        hidden = self.layers(self.tokens(windows[:, :-1]) + self.positions, mask, is_causal=True)
        return F.cross_entropy(self.head(hidden).flatten(0, 1), windows[:, 1:].flatten())


text = torch.tensor(list("\n".join(topics.values()).encode()))
windows = text.unfold(0, CONTEXT + 1, CONTEXT)
held_out = torch.arange(len(windows)) % 20 == 0

model = LanguageModel()
optimizer = actc.wrap(torch.optim.AdamW(model.parameters(), lr=5e-3), model)
scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, STEPS)
shard = windows[~held_out].tensor_split(optimizer.world_size)[optimizer.rank]  # its chapters

while optimizer.steps < STEPS:
    optimizer.zero_grad()
    model(shard[torch.randint(len(shard), (16,))]).backward()
    optimizer.step()
    scheduler.step()

report(model, optimizer, lambda: model(windows[held_out]))
