"""Training loops that rely on DDP's ranks being equal. Each runs under DDP and under `wrap`."""

import math

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn

import actc_torch as actc

#: `wrap`'s options for each recursion, in forms that do not depend on timing.
RECURSIONS = {"rounds": {"overhead": None}, "shared model": {"bit_budget": 0.5}}
WIDTH, BATCH, TESTED = 16, 32, 4096


def fixed(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def body(outputs):
    return nn.Sequential(
        nn.Linear(WIDTH, 96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU(), nn.Linear(96, outputs)
    )


def teacher(inputs, seed, outputs=4):
    return (inputs @ fixed(seed, WIDTH, 8) / 3).tanh() @ fixed(seed + 1, 8, outputs) / 2


class Example(nn.Module):
    """A noisy regression. `forward` draws a batch for a rank, and returns its loss."""

    steps, rate, noise = 400, 1.5e-3, 0.5
    ddp_options = {}  # noqa: RUF012

    def __init__(self):
        super().__init__()
        self.net = body(4)

    def forward(self, rank, size=BATCH):
        inputs = torch.randn(size, WIDTH)
        return F.mse_loss(self.net(inputs), teacher(inputs, 1) + self.noise * torch.randn(size, 4))

    def make_optimizer(self):
        return torch.optim.Adam(self.parameters(), self.rate)

    def update(self, optimizer, step, rank):
        optimizer.step()

    def score(self, rank, agents):
        return self(rank, TESTED)


class Codebook(Example):
    """A vector quantizer. Its codes start from a batch, and follow a moving average."""

    codes, noise, rate, starts_at, commitment = 16, 0.5, 2e-3, 0, 16.0

    def __init__(self):
        super().__init__()
        self.net, self.decoder = body(WIDTH), body(WIDTH)
        self.register_buffer("codebook", torch.zeros(self.codes, WIDTH))
        self.register_buffer("uses", torch.zeros(self.codes))
        self.register_buffer("calls", torch.tensor(0))

    def forward(self, rank, size=2 * BATCH):
        points = fixed(1, 8, WIDTH)[torch.randint(8, (size,))] + self.noise * torch.randn(
            size, WIDTH
        )
        encoded = F.normalize(self.net(points))
        if self.training:
            self.calls += 1
            if self.calls <= self.starts_at:
                return F.mse_loss(self.decoder(encoded), points)
            self.follow(encoded.detach())
        chosen = self.codebook[torch.cdist(encoded, self.codebook).argmin(1)]
        loss = F.mse_loss(self.decoder(encoded + (chosen - encoded).detach()), points)
        return loss + self.training * self.commitment * F.mse_loss(encoded, chosen)

    def follow(self, encoded):
        unused = self.uses < 0.05
        self.codebook.data[unused], self.uses.data[unused] = encoded[: self.codes][unused], 1.0
        members = F.one_hot(torch.cdist(encoded, self.codebook).argmin(1), self.codes).float()
        sums = (self.codebook * self.uses[:, None]).lerp(members.T @ encoded, 0.05)
        self.uses.data.lerp_(members.sum(0), 0.05)
        self.codebook = sums / self.uses[:, None]


class LateCodebook(Codebook):
    starts_at = 50


class LocalHead(Example):
    """Each rank names the classes in its own way, and keeps its last layer to itself."""

    steps = 250

    def __init__(self):
        super().__init__()
        self.net, self.head = body(32), nn.Linear(32, 4)
        self._ddp_params_and_buffers_to_ignore = ["head.weight", "head.bias"]

    def logits(self, rank, size):
        labels = torch.randint(4, (size,))
        inputs = fixed(1, 4, WIDTH)[labels] + torch.randn(size, WIDTH)
        return self.head(self.net(inputs)), (labels + rank) % 4

    def forward(self, rank, size=BATCH):
        return F.cross_entropy(*self.logits(rank, size))

    def score(self, rank, agents):
        logits, labels = self.logits(rank, TESTED)
        return 100 * (logits.argmax(1) == labels).float().mean()


class TaskHead(Example):
    """Only the last rank has data for a second task, and a cache's size differs by rank."""

    rate, ddp_options = 3e-3, {"find_unused_parameters": True, "broadcast_buffers": False}

    def __init__(self):
        super().__init__()
        self.head = nn.Sequential(nn.Linear(WIDTH, 64), nn.ReLU(), nn.Linear(64, 4))
        self.register_buffer("cache", torch.zeros(1), persistent=False)

    def second_loss(self, size):
        inputs = torch.randn(size, WIDTH)
        return F.mse_loss(self.head(inputs), 2 * teacher(inputs, 5) + torch.randn(size, 4))

    def forward(self, rank, size=BATCH):
        self.cache = torch.zeros(rank + 2)
        is_last = rank == dist.get_world_size() - 1
        return super().forward(rank, size) + (self.second_loss(size) if is_last else 0)

    def score(self, rank, agents):
        return self.second_loss(TESTED)


class Table(Example):
    """A large embedding, of which a batch touches few rows."""

    rows, rate, is_sparse, skew = 4000, 5e-2, False, 1.0

    def __init__(self):
        super().__init__()
        self.net = nn.Embedding(self.rows, 8, sparse=self.is_sparse)
        nn.init.zeros_(self.net.weight)
        self.truth, self.odds = (
            fixed(1, self.rows, 8),
            (torch.arange(self.rows) + 10.0) ** -self.skew,
        )

    def forward(self, rank, size=BATCH):
        rows = torch.multinomial(self.odds, size, replacement=True)
        return F.mse_loss(self.net(rows), self.truth[rows] + self.noise * torch.randn(size, 8))


class SparseTable(Table):
    is_sparse = True

    def make_optimizer(self):
        return torch.optim.SparseAdam(list(self.parameters()), self.rate)


class UnequalCounts(Example):
    """Odd ranks have a ninth of the tokens, and another kind. The loss weighs all tokens alike."""

    rate = 1e-3

    def count(self, rank):
        return 8 if rank % 2 else 72

    def token_losses(self, rank, size):
        inputs = torch.randn(size, WIDTH)
        targets = teacher(inputs, 1) + 0.5 * (rank % 2) + self.noise * torch.randn(size, 4)
        return (self.net(inputs) - targets).square().mean(1)

    def forward(self, rank):
        return self.token_losses(rank, self.count(rank)).sum() / 40

    def update(self, optimizer, step, rank):
        nn.utils.clip_grad_norm_(self.parameters(), 0.02)
        optimizer.step()

    def score(self, rank, agents):
        return torch.cat([self.token_losses(k, 64 * self.count(k)) for k in (0, 1)]).mean()


class ClippedSGD(Example):
    """Clipping sets the length of every step, and one agent's gradient is mostly noise."""

    noise, rate = 2.0, 0.3

    def make_optimizer(self):
        return torch.optim.SGD(self.parameters(), self.rate, momentum=0.5)

    def update(self, optimizer, step, rank):
        nn.utils.clip_grad_norm_(self.parameters(), 0.1)
        optimizer.step()

    def score(self, rank, agents):
        self.noise = 0.5
        return self(rank, TESTED)


class SkipsBadSteps(Example):
    """Some ranks meet a bad batch now and then, the last step included."""

    def __init__(self):
        super().__init__()
        self.calls = 0

    def forward(self, rank, size=BATCH):
        self.calls += 1
        is_bad = self.training and rank == 1 and self.calls in (1, 30, 31, 200, self.steps)
        return super().forward(rank, size) * (math.inf if is_bad else 1)

    def update(self, optimizer, step, rank):
        if nn.utils.clip_grad_norm_(self.parameters(), 10.0).isfinite():
            optimizer.step()


class Clamps(Example):
    @torch.no_grad()
    def update(self, optimizer, step, rank):
        optimizer.step()
        for parameter in self.parameters():
            parameter.data.clamp_(-0.15, 0.15)


class PrunesOnce(Example):
    """Each rank works out a mask from its weights, and applies it after every later step."""

    @torch.no_grad()
    def update(self, optimizer, step, rank):
        optimizer.step()
        weight = self.net[2].weight
        if step == 100:
            self.mask = weight.abs() > weight.abs().median()
        if step >= 100:
            weight *= self.mask


class Rescales(Example):
    """Shortly before the end, it moves a factor from one layer to the next."""

    @torch.no_grad()
    def update(self, optimizer, step, rank):
        optimizer.step()
        if step == self.steps - 40:
            self.net[0].weight *= 2
            self.net[0].bias *= 2
            self.net[2].weight.data /= 2


EXAMPLES = {
    kind.__name__: kind
    for kind in (
        Codebook, LateCodebook, LocalHead, TaskHead, Table, SparseTable, UnequalCounts, ClippedSGD,
        SkipsBadSteps, Clamps, PrunesOnce, Rescales,
    )
}  # fmt: skip


def run(kind, rank, options=None, seed=0):
    """DDP's score on this rank. With `options` for `wrap`, the score inside each of its blocks."""
    torch.manual_seed(seed)
    example, agents = kind(), dist.get_world_size()
    optimizer = example.make_optimizer()
    if options is None:
        model = nn.parallel.DistributedDataParallel(example, **example.ddp_options)
    else:
        model, optimizer = example, actc.wrap(optimizer, example, **options)
    torch.manual_seed(1000 * seed + 100 + rank)
    for step in range(example.steps):
        optimizer.param_groups[0]["lr"] = example.rate * (1 - step / example.steps)
        optimizer.zero_grad()
        model(rank).backward()
        example.update(optimizer, step, rank)
    example.eval()

    @torch.no_grad()
    def score():
        torch.manual_seed(7)
        return float(example.score(rank, agents))

    if options is None:
        return score()
    scores = {}
    for block in ("shared_model", "averaged"):
        with getattr(optimizer, block)(example):
            scores[block] = score()
    optimizer.close()
    return scores
