"""Labelled images, as the trainer sees them."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass
class Examples:
    labels: Tensor
    #: From indices to float32 images of shape [batch, channels, height, width].
    images: Callable[[Tensor], Tensor]

    def __len__(self) -> int:
        return len(self.labels)

    def subset(self, indices: Tensor) -> "Examples":
        return Examples(self.labels[indices], lambda chosen: self.images(indices[chosen]))


@dataclass
class Dataset:
    name: str
    train: Examples
    test: Examples
    classes: list[str]
    shape: tuple[int, int, int]


def normalise(pixels: Tensor, white: float = 255.0) -> Tensor:
    """Fixed constants, so that agents with different data, and later inference, all agree."""
    return (pixels.float() / white - 0.3) / 0.35


def in_memory(pixels: Tensor, labels: Tensor, white: float = 255.0) -> Examples:
    return Examples(labels.long(), lambda chosen: normalise(pixels[chosen], white))
