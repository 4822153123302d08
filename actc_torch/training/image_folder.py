"""Loading a dataset from a folder with one subfolder of images per class, and perhaps splits."""

import functools
import hashlib
import logging
import re
from pathlib import Path
from typing import NamedTuple

import torch

from .images import SUFFIXES, Dataset, Examples, normalise, read_image
from .splits import hold_out

logger = logging.getLogger(__name__)

_CACHE_BYTES = 2**29
_ROLES = {
    "train": r"train(ing)?",
    "test": r"test(ing)?",
    "validation": r"val(id(ation|ate)?)?|dev|eval(uation)?|holdout",
}
_LAYOUT_ADVICE = "Use train/CLASS/ beside test/CLASS/ or val/CLASS/, or CLASS/ folders alone."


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


# ---- which subfolders are training or test splits, and which are classes


class Splits(NamedTuple):
    """The folders of an image dataset to train on and to test on, and those left unused."""

    train: Path
    test: Path | None
    unused: list[Path]


def is_hidden(path: Path) -> bool:
    return any(part.startswith((".", "__MACOSX", "@eaDir")) for part in path.parts)


def subfolders(root: Path) -> list[Path]:
    return sorted(p for p in root.iterdir() if p.is_dir() and not is_hidden(Path(p.name)))


def _names_in(folder: Path) -> set[str]:
    return {path.name for path in subfolders(folder)}


def _has_images(folder: Path) -> bool:
    return any(path.suffix.lower() in SUFFIXES for path in folder.iterdir())


def _role(folder: Path, is_exact: bool = False) -> str | None:
    return split_named(folder.name, is_exact)


def split_named(name: str, is_exact: bool = False) -> str | None:
    """The split that a name suggests: "train", "test", "validation" or None.

    Training, seg_train and train2017 all give "train". `is_exact` accepts only names of one word,
    because a class may be called "test tube".
    """
    words = re.findall("[a-z]+", name.lower())
    for role, pattern in _ROLES.items():
        found = [re.fullmatch(f"({pattern})(set|data|images)?", word) for word in words]
        if any(found) and not (is_exact and len(words) > 1):
            return role
    return None


def _unnested(folder: Path) -> Path:
    """Descend into train/train/, which unpacking an archive often creates, or return `folder`."""
    inner = subfolders(folder)
    return inner[0] if len(inner) == 1 and _role(inner[0]) and subfolders(inner[0]) else folder


def find_splits(root: Path) -> Splits:
    folders = subfolders(root)
    trains = [folder for folder in folders if _role(folder) == "train" and subfolders(folder)]
    if len(trains) > 1:
        trains = [folder for folder in trains if folder.name.lower() == "train"] or trains
    if len(trains) > 1:
        raise ValueError(f"{root} has several training sets: {_listed(trains)}. Keep one.")
    if not trains:
        _check_are_classes(root, folders)
        return Splits(root, None, [])
    train = _unnested(trains[0])
    held_out = [
        folder
        for role in ("test", "validation")
        for folder in sorted(folders, key=lambda folder: not _role(folder, is_exact=True))
        if _role(folder) == role and _is_labelled(_unnested(folder), _names_in(train))
    ]
    unused = [folder for folder in folders if folder not in (trains[0], *held_out[:1])]
    return Splits(train, _unnested(held_out[0]) if held_out else None, unused)


def _is_labelled(folder: Path, classes: set[str]) -> bool:
    """Whether a split has class folders, unlike one with loose images or only test/unknown/."""
    names = _names_in(folder)
    return len(names) > 1 or bool(names & classes)


def _check_are_classes(root: Path, folders: list[Path]) -> None:
    roles = {_role(folder, is_exact=True) for folder in folders} - {None}
    if len(roles) > 1:
        raise ValueError(
            f"{root} has splits, but no folder for each class in them. {_LAYOUT_ADVICE}"
        )
    nested = [_names_in(folder) for folder in folders if not _has_images(folder)]
    if len(nested) > 1 and len(shared := set.intersection(*nested)) > 1:
        raise ValueError(
            f"It is unclear whether the classes in {root} are {_listed(folders)}, or "
            f"{', '.join(sorted(shared)[:6])} within each of them. {_LAYOUT_ADVICE}"
        )


def _listed(folders: list[Path]) -> str:
    return ", ".join(folder.name for folder in folders[:6])
