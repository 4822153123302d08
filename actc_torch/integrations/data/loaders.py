"""Taking the signature of a loader's data, without losing any of a stream."""

import copy
import itertools
from collections.abc import Iterator, Sized
from typing import Any

from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from ..._utils import data_signature as signature


class _Stream(IterableDataset):
    """Hides a data set's shards. Accelerate would deal those out, and a rank could end early.

    Its first pass begins with what was `taken` from the data set.
    """

    def __init__(self, dataset: Any, taken: signature.Taken | None) -> None:
        self._dataset, self._taken = dataset, taken

    def __iter__(self) -> Iterator[Any]:
        taken, self._taken, worker = self._taken, None, get_worker_info()
        if taken is None or (worker and worker.id):
            return iter(self._dataset)
        self._kept = taken
        return itertools.chain(taken.examples, taken.rest or self._dataset)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._dataset, name)


class _SizedStream(_Stream):
    """The same, for a data set that knows its length."""

    def __len__(self) -> int:
        return len(self._dataset)


def signed(loader: DataLoader) -> tuple[DataLoader, signature.Signature]:
    """The loader to use from now on, and the signature of its data."""
    if not isinstance(dataset := loader.dataset, IterableDataset):
        return loader, signature.of_indexed(dataset, getattr(loader.batch_sampler, "sampler", None))
    found, taken = signature.of_stream(dataset, loader.num_workers > 0)
    if taken or hasattr(dataset, "n_shards"):
        loader, kind = copy.copy(loader), _SizedStream if isinstance(dataset, Sized) else _Stream
        vars(loader)["dataset"] = kind(dataset, taken)
    return loader, found | {"selection": loader.batch_size}  # a stream is dealt out in batches
