"""Reading an image file as a viewer would show it, and holding labelled images for the trainer."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.extras import require

MEAN, SPREAD = 0.3, 0.35
_LISTED = 100  # classes
#: Some need a plug-in for Pillow. Without it they are refused, and not left out of the data.
SUFFIXES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".tga"),
    *(".ppm", ".pgm", ".pbm", ".pnm", ".jp2", ".avif", ".heic", ".heif", ".jxl"),
}


@dataclass
class Examples:
    """A set of labelled images: all the labels, and a function that loads images by index."""

    labels: Tensor
    #: From indices to float32 images of shape [batch, channels, height, width].
    images: Callable[[Tensor], Tensor]
    digest: str  # of the images and their labels

    def __len__(self) -> int:
        return len(self.labels)

    def subset(self, indices: Tensor) -> "Examples":
        digest = self.digest + _digest_of(indices)
        return Examples(self.labels[indices], lambda chosen: self.images(indices[chosen]), digest)


@dataclass
class Dataset:
    """An image dataset: its training and test examples, class names and image format."""

    name: str
    train: Examples
    test: Examples
    classes: list[str]
    shape: tuple[int, int, int]
    white: float = 255.0  # the brightest pixel
    source: str = ""  # for a folder of images, what was taken from where

    def summary(self) -> str:
        sizes = (
            part.labels.bincount(minlength=len(self.classes)) for part in (self.train, self.test)
        )
        counts = [f"{name} {a} + {b}" for name, a, b in zip(self.classes, *sizes, strict=True)]
        more = f", and {len(counts) - _LISTED} more" * (len(counts) > _LISTED)
        listed = ", ".join(counts[:_LISTED])
        return f"{self.source}\n{len(counts)} classes (training + test images): {listed}{more}"


def normalise(pixels: Tensor, white: float = 255.0) -> Tensor:
    """Scale pixels by fixed constants, so that all agents and later inference scale them alike."""
    return (pixels.float() / white - MEAN) / SPREAD


def in_memory(pixels: Tensor, labels: Tensor, white: float = 255.0) -> Examples:
    digest = _digest_of(pixels) + _digest_of(labels)
    return Examples(labels.long(), lambda chosen: normalise(pixels[chosen], white), digest)


def _digest_of(values: Tensor) -> str:
    return hashlib.sha256(values.contiguous().numpy().data).hexdigest()[:16]


# ---- reading a file


def read_image(path: Path, shape: tuple[int, int, int]) -> Tensor:
    """Read an image, upright and centre-cropped, as [channels, height, width] from 0 to 255."""
    pillow, operations = require("PIL.Image", "train"), require("PIL.ImageOps", "train")
    channels, height, width = shape
    try:
        with pillow.open(path) as image:
            image.draft("RGB", (2 * width, 2 * height))  # JPEGs decode much faster when reduced
            upright = operations.exif_transpose(image)
            if upright.mode[0] in "IF":  # convert() would clip these
                is_16_bits = upright.mode.startswith("I;16") or image.format in ("PNG", "PPM")
                upright = pillow.fromarray(_to_bytes(np.array(upright), is_16_bits))
            opaque = _without_transparency(pillow, upright.convert("RGBA"))
            fitted = operations.fit(
                opaque.convert("L" if channels == 1 else "RGB"), (width, height)
            )
    except (OSError, ValueError, SyntaxError, pillow.DecompressionBombError) as error:
        raise ValueError(
            f"{path} is not a readable image ({error}). Replace, convert or remove it."
        ) from None
    return torch.from_numpy(np.atleast_3d(np.array(fitted))).permute(2, 0, 1)


def _to_bytes(values: np.ndarray, is_16_bits: bool) -> np.ndarray:
    """Scale 16-bit, 32-bit or float pixels to uint8.

    Floats and 32-bit integers do not state which value is white. White is taken to be the smallest
    customary maximum that fits the pixels.
    """
    is_float = values.dtype.kind == "f"
    if is_16_bits and not is_float:
        return (values >> 8).astype(np.uint8)
    values = np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
    whites = (1, 255, 2**16 - 1, 2**31 - 1)[not is_float :]
    peak = abs(values).max()
    white = next((white for white in whites if peak <= 1.5 * white), peak)  # filters overshoot
    black = -white if values.min() < -0.25 * white else 0
    return ((values - black) / (white - black) * 255).round().clip(0, 255).astype(np.uint8)


def _without_transparency(pillow: Any, image: Any) -> Any:
    """Composite an image onto white, or onto black if the result would be all white."""
    if image.getextrema()[3][0] == 255:
        return image
    on_white = pillow.alpha_composite(pillow.new("RGBA", image.size, "white"), image)
    if min(low for low, _ in on_white.getextrema()) < 240:
        return on_white
    return pillow.alpha_composite(pillow.new("RGBA", image.size, "black"), image)
