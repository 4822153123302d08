"""Loading a dataset from a folder that has one subfolder of images per class."""

import functools
import hashlib
import logging
from pathlib import Path

import torch

from .examples import Dataset, Examples, normalise
from .folder_splits import find_splits, is_hidden, subfolders
from .images import SUFFIXES, read_image
from .splits import hold_out

logger = logging.getLogger(__name__)

_CACHE_BYTES = 2**29


def load_image_folder(root: Path, size: int) -> Dataset:
    """Load the folder's training and test splits. With no labelled test split, hold out a fifth."""
    splits = find_splits(root)
    classes = [path.name for path in subfolders(splits.train)]
    if len(classes) < 2:
        raise ValueError(
            f"{splits.train} has neither IDX files nor a subfolder of images for each of at least "
            "two classes. Check --data-dir."
        )
    train = _examples(splits.train, classes, size)
    if splits.test:
        test = _examples(splits.test, classes, size)
    else:
        train, test = [train.subset(part) for part in hold_out(train.labels)]
    if not len(train) or not len(test):
        raise ValueError(f"{root} has too few images to train and test on. Add more.")
    source = f"Training on {splits.train}, and testing on {splits.test or 'a fifth of it'}."
    if splits.unused:
        source += f" Not used: {', '.join(path.name for path in splits.unused)}."
    return Dataset(root.resolve().name, train, test, classes, (3, size, size), source=source)


def _examples(root: Path, classes: list[str], size: int) -> Examples:
    paths, labels, stray = [], [], []
    for folder in subfolders(root):
        if folder.name not in classes:
            raise ValueError(f"{folder} is not a class of the training set. Rename or remove it.")
        for path in sorted(folder.rglob("*")):
            if path.is_dir() or is_hidden(path.relative_to(folder)):
                continue
            if path.suffix.lower() in SUFFIXES:
                paths.append(path)
                labels.append(classes.index(folder.name))
            else:
                stray.append(path)
    if stray:
        logger.warning("Ignoring %d files that are not images, such as %s", len(stray), stray[0])

    read = functools.lru_cache(_CACHE_BYTES // (3 * size * size))(
        lambda k: read_image(paths[k], (3, size, size))
    )
    digest = hashlib.sha256(repr(labels).encode())
    for index, path in enumerate(paths):  # a broken image stops the run now, not hours into it
        read(index)
        digest.update(path.read_bytes())  # hosts may decode one JPEG to slightly different pixels
    return Examples(
        torch.tensor(labels, dtype=torch.long),
        lambda chosen: normalise(torch.stack([read(index) for index in chosen.tolist()])),
        digest.hexdigest()[:16],
    )
