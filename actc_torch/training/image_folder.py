"""A folder with one subfolder of images per class."""

import functools
import logging
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..extras import require
from .examples import Dataset, Examples, normalise
from .splits import hold_out

logger = logging.getLogger(__name__)

_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".gif", ".ppm", ".pgm", ".tif", ".tiff", ".webp"}
_TEST_FOLDERS = ("test", "val", "valid", "validation")
_CACHE_BYTES = 2**29


def load_image_folder(root: Path, size: int) -> Dataset:
    """Uses `train/` and `test/` or `val/` if they are there, and else holds out a fifth."""
    subfolders = {path.name.lower(): path for path in _subfolders(root)}
    train_root = subfolders.get("train")
    if train_root is None or not _subfolders(train_root):  # "train" may be a class of vehicles
        train_root = root
    classes = [path.name for path in _subfolders(train_root)]
    if len(classes) < 2:
        raise ValueError(
            f"{train_root} has neither IDX files nor a subfolder of images for each of at least "
            "two classes. Check --data-dir."
        )
    train = _examples(train_root, classes, size)
    test_root = next((subfolders[name] for name in _TEST_FOLDERS if name in subfolders), None)
    if test_root is not None and train_root != root:
        test = _examples(test_root, classes, size)
    else:
        train, test = [train.subset(part) for part in hold_out(train.labels)]
    if not len(train) or not len(test):
        raise ValueError(f"{root} has too few images to train and test on. Add more.")
    return Dataset(root.resolve().name, train, test, classes, (3, size, size))


def _is_hidden(path: Path) -> bool:
    return any(part.startswith((".", "__MACOSX", "@eaDir")) for part in path.parts)


def _subfolders(root: Path) -> list[Path]:
    return sorted(p for p in root.iterdir() if p.is_dir() and not _is_hidden(Path(p.name)))


def _examples(root: Path, classes: list[str], size: int) -> Examples:
    paths, labels, stray = [], [], []
    for folder in _subfolders(root):
        if folder.name not in classes:
            raise ValueError(f"{folder} is not a class of the training set. Rename or remove it.")
        for path in sorted(folder.rglob("*")):
            if path.is_dir() or _is_hidden(path.relative_to(folder)):
                continue
            if path.suffix.lower() in _SUFFIXES:
                paths.append(path)
                labels.append(classes.index(folder.name))
            else:
                stray.append(path)
    if stray:
        logger.warning("Ignoring %d files that are not images, such as %s", len(stray), stray[0])

    read = functools.lru_cache(_CACHE_BYTES // (3 * size * size))(lambda k: _read(paths[k], size))
    for index in range(len(paths)):  # a broken image stops the run now, not hours into it
        read(index)
    return Examples(
        torch.tensor(labels, dtype=torch.long),
        lambda chosen: normalise(torch.stack([read(index) for index in chosen.tolist()])),
    )


def _read(path: Path, size: int) -> Tensor:
    """Upright, RGB, and cropped to a square about the centre."""
    pillow, operations = require("PIL.Image", "train"), require("PIL.ImageOps", "train")
    try:
        with pillow.open(path) as image:
            image.draft("RGB", (2 * size, 2 * size))  # JPEGs decode much faster when reduced
            upright = operations.exif_transpose(image)
            if upright.mode.startswith("I"):  # 16 bits, which convert() would clip to white
                upright = pillow.fromarray((np.array(upright) >> 8).astype(np.uint8))
            square = operations.fit(upright.convert("RGBA").convert("RGB"), (size, size))
    except (OSError, ValueError, SyntaxError, pillow.DecompressionBombError) as error:
        raise ValueError(
            f"{path} is not a readable image ({error}). Replace or remove it."
        ) from None
    return torch.from_numpy(np.array(square)).permute(2, 0, 1)
