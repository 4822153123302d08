"""Loading an image dataset: digits, MNIST, Fashion-MNIST, CIFAR-10 or a folder of images."""

import gzip
import math
import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._utils.extras import require
from .image_folder import load_image_folder
from .images import Dataset, in_memory
from .splits import hold_out

DOWNLOADS = Path("data")
DEBIAN_FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")

_TORCHVISION = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}


def load_dataset(name: str | None, folder: Path | None = None, image_size: int = 32) -> Dataset:
    """Load a dataset by name or from `folder`. With `folder`, nothing is downloaded or written."""
    if folder is None:
        if name == "folder":
            raise ValueError("--dataset folder needs --data-dir.")
        if name in (None, "digits"):
            return _digits()
        if name == "fashion-mnist" and _find_idx(DEBIAN_FASHION_MNIST, name):
            return load_dataset(name, DEBIAN_FASHION_MNIST)
        return _torchvision(str(name), DOWNLOADS, download=True)
    if name == "digits":
        raise ValueError("digits comes with scikit-learn. Drop --data-dir, or --dataset.")
    if not folder.is_dir():
        raise ValueError(f"--data-dir {folder} is not a folder. Check the path.")
    if name == "cifar10" or (name is None and (folder / "cifar-10-batches-py").is_dir()):
        return _torchvision("cifar10", folder, download=False)
    if name != "folder" and (found := _find_idx(folder, name)):
        return _idx_dataset(name or folder.resolve().name, found)
    if name in _TORCHVISION:
        raise ValueError(f"{folder} has no train-images-idx3-ubyte(.gz). Check --data-dir.")
    return load_image_folder(folder, image_size)


def _digits() -> Dataset:
    digits = require("sklearn.datasets", "train").load_digits()
    pixels, labels = torch.from_numpy(digits.images)[:, None], torch.from_numpy(digits.target)
    examples = in_memory(pixels, labels, white=16.0)
    train, test = (examples.subset(part) for part in hold_out(labels))
    return Dataset("digits", train, test, [str(k) for k in range(10)], (1, 8, 8), white=16.0)


def _torchvision(name: str, root: Path, download: bool) -> Dataset:
    # CIFAR-10's files are pickles. torchvision opens them only if they have the published MD5.
    kind = getattr(require("torchvision.datasets", "train"), _TORCHVISION[name])
    try:
        parts = [kind(str(root), train=train, download=download) for train in (True, False)]
    except (OSError, RuntimeError) as error:
        action = f"downloaded to {root}" if download else f"read from {root}"
        raise ValueError(
            f"{name} could not be {action} ({str(error).splitlines()[0]}). Put its files in a "
            "folder and pass --data-dir."
        ) from error
    examples = []
    for part in parts:
        pixels = torch.as_tensor(part.data)
        pixels = pixels[:, None] if pixels.dim() == 3 else pixels.permute(0, 3, 1, 2).contiguous()
        examples.append(in_memory(pixels, torch.as_tensor(part.targets)))
    channels, height, width = pixels.shape[1:]
    return Dataset(name, examples[0], examples[1], parts[0].classes, (channels, height, width))


def _find_idx(folder: Path, name: str | None) -> Path | None:
    """Find the IDX files in `folder`, or in the subfolder where torchvision would put them."""
    kinds = [_TORCHVISION[name]] if name else ["MNIST", "FashionMNIST"]
    places = [folder, folder / "raw", *(folder / kind / "raw" for kind in kinds)]
    return next((place for place in places if any(place.glob("train-images?idx3-ubyte*"))), None)


def _idx_dataset(name: str, folder: Path) -> Dataset:
    examples = []
    for part in ("train", "t10k"):
        pixels = _read_idx(folder, f"{part}-images", 3)
        labels = _read_idx(folder, f"{part}-labels", 1)
        if len(pixels) != len(labels):
            raise ValueError(f"{folder} has {len(pixels)} {part} images but {len(labels)} labels.")
        examples.append(in_memory(pixels[:, None], labels))
    classes = [str(k) for k in range(max(int(each.labels.max()) for each in examples) + 1)]
    return Dataset(name, examples[0], examples[1], classes, (1, pixels.shape[1], pixels.shape[2]))


def _read_idx(folder: Path, stem: str, dimensions: int) -> Tensor:
    # torchvision's reader takes neither gzip nor a read-only folder.
    paths = sorted(p for p in folder.glob(f"{stem}?idx{dimensions}-ubyte*") if p.is_file())
    if not paths:
        raise ValueError(f"{folder} has no {stem}-idx{dimensions}-ubyte(.gz). Copy it there too.")
    try:
        data = paths[0].read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        shape = np.frombuffer(data, ">u4", dimensions, offset=4).tolist()
        values = np.frombuffer(data, np.uint8, offset=4 + 4 * dimensions)
        if data[:4] != bytes([0, 0, 8, dimensions]) or not 0 < len(values) == math.prod(shape):
            raise ValueError("its header does not match its content")
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise ValueError(f"{paths[0]} is not a whole IDX file ({error}). Fetch it again.") from None
    return torch.from_numpy(values.reshape(shape).copy())
