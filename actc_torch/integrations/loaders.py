"""Having each process read its own batches of an `IterableDataset`.

By default Accelerate reads them on rank 0, and broadcasts each one.
"""

import copy
import warnings
from collections.abc import Callable, Iterator, Sized
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from .._utils.patching import replaced


class _Stream(IterableDataset):
    """Hides a data set's shards. Accelerate would deal those out, and a rank could end early."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset

    def __iter__(self) -> Iterator[Any]:
        return iter(self._dataset)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._dataset, name)


class _SizedStream(_Stream):
    """The same, for a data set that knows its length."""

    def __len__(self) -> int:
        return len(self._dataset)


def prepare_without_dispatching(
    accelerator: Any, prepare: Callable[..., Any], loader: DataLoader, *args: Any, **kwargs: Any
) -> Any:
    """`prepare(loader, ...)`. All ranks read the whole stream, and each keeps its own batches."""
    config, dataset = accelerator.dataloader_config, getattr(loader, "dataset", None)
    is_stream = isinstance(dataset, IterableDataset)
    if accelerator.num_processes == 1 or config.dispatch_batches is False:
        return prepare(loader, *args, **kwargs)
    if config.dispatch_batches or (is_stream and loader.batch_size is None):
        warnings.warn(
            "Accelerate will broadcast every batch from rank 0, so each step waits for the link "
            "and needs rank 0. Leave out dispatch_batches=True, and give the loader a batch_size.",
            RuntimeWarning,
            stacklevel=3,
        )
    if config.dispatch_batches or not is_stream or loader.batch_size is None:
        return prepare(loader, *args, **kwargs)
    if hasattr(dataset, "n_shards"):
        loader = copy.copy(loader)
        vars(loader)["dataset"] = (_SizedStream if isinstance(dataset, Sized) else _Stream)(dataset)
    with replaced(config, "dispatch_batches", False):
        return prepare(loader, *args, **kwargs)
