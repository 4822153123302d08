"""The containers in which the trainer holds labelled images, and the scaling of their pixels."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

MEAN, SPREAD = 0.3, 0.35
_LISTED = 100  # classes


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
