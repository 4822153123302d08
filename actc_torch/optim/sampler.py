"""A batch sampler that gives slower machines smaller batches."""

import itertools
import math
from collections.abc import Iterator, Sized

import numpy as np
from torch.utils.data import Sampler

from .optimizer import ACTCOptimizer


class BalancedBatchSampler(Sampler[list[int]]):
    """In place of `DistributedSampler`: a slow agent gets smaller batches, and the others larger.

    The batches of one step add up to `batch_size` for each agent, and all agents take the same
    number of steps. With a loss that is a mean over the batch, the objective stays as it is. Call
    `set_epoch` before each pass.

    The agents share `data`, and a pass gives every example to one of them. With `own_data`, each
    has data of its own, and a pass has `len(data) / batch_size` batches whatever their size: it
    goes on from where the last one ended.

    >>> import torch, actc_torch as actc
    >>> optimizer = actc.wrap(torch.optim.SGD(torch.nn.Linear(2, 1).parameters(), lr=0.1))
    >>> batches = BalancedBatchSampler(range(5), 2, optimizer, shuffle=False)
    >>> [batch.tolist() for batch in torch.utils.data.DataLoader(range(5), batch_sampler=batches)]
    [[0, 1], [2, 3], [4]]
    """

    def __init__(
        self,
        data: Sized,
        batch_size: int,
        optimizer: ACTCOptimizer,
        *,
        shuffle: bool = True,
        seed: int = 0,
        drop_last: bool = False,
        own_data: bool = False,
    ) -> None:
        if not isinstance(optimizer, ACTCOptimizer):
            raise TypeError(f"Pass what actc.wrap returned, not {type(optimizer).__name__}.")
        if not isinstance(batch_size, int | np.integer) or batch_size < 1:
            raise ValueError(f"batch_size must be a whole number >= 1, not {batch_size!r}.")
        if not isinstance(data, Sized) or not len(data):
            raise ValueError("The data needs a length above 0. Pass the DataLoader's dataset.")
        self._balance = optimizer.communicator.balance(int(batch_size))
        self._count, self._shuffle, self._seed = len(data), shuffle, seed % 2**32
        self._agent, self._own_data, self._epoch = optimizer.rank, own_data, 0
        placement = optimizer._tracker.placement
        self._part, self._parts = placement.index, placement.size
        self._drop_last = drop_last
        self._stream: Iterator[int] | None = None

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        agents = 1 if self._own_data else len(self._balance.planned)
        steps = self._count / (self._balance.batch_size * agents * self._parts)
        return math.floor(steps) if self._drop_last else math.ceil(steps)

    def __iter__(self) -> Iterator[list[int]]:
        return self._of_own_data() if self._own_data else self._of_shared_data()

    def _order(self, epoch: int) -> np.ndarray:
        """Of this process's part of the data. All parts of a node are made equally long."""
        order = np.arange(self._count)
        if self._shuffle:  # RandomState is the same on every NumPy version
            owner = self._agent + 1 if self._own_data else 0
            np.random.RandomState([self._seed, owner, epoch]).shuffle(order)
        length = math.ceil(self._count / self._parts) * self._parts
        return np.resize(order, length)[self._part :: self._parts]

    def _of_own_data(self) -> Iterator[list[int]]:
        if self._stream is None:
            passes = (self._order(epoch).tolist() for epoch in itertools.count(self._epoch))
            self._stream = itertools.chain.from_iterable(passes)
        for index in range(len(self)):
            yield list(itertools.islice(self._stream, self._balance.draw(index)[self._agent]))

    def _of_shared_data(self) -> Iterator[list[int]]:
        order, agent = self._order(self._epoch), self._agent
        agents = len(self._balance.planned)  # an agent that joins gets its share in the next pass
        per_step = agents * self._balance.batch_size
        for index in range(len(self)):
            examples = order[index * per_step :][:per_step]
            edges = [0, *itertools.accumulate(self._balance.draw(index)[:agents])]
            start, stop = (edges[k] * len(examples) // edges[-1] for k in (agent, agent + 1))
            # A short last step may leave an agent nothing, and it has to step all the same.
            yield examples[start : max(stop, start + 1)].tolist()
