"""Saving and loading a trained image classifier, as JSON and weights that need no pickle."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor, nn

from .._utils import archive
from ..errors import CheckpointError
from .examples import MEAN, SPREAD, normalise
from .images import read_image
from .models import make_model

DESCRIPTION, WEIGHTS, VERSION = "model.json", "model.weights", 1


@dataclass
class Classifier:
    """A trained image model, with the class names and input format that it needs to predict."""

    model: nn.Module
    name: str  # as --model takes it
    classes: list[str]
    shape: tuple[int, int, int]  # channels, height, width
    white: float  # the brightest pixel of the data that it was trained on

    @torch.no_grad()
    def probabilities(self, images: Tensor | Sequence[str | PathLike[str]]) -> Tensor:
        """Return the class probabilities of each image, as [image, class].

        `images` is a list of files, or pixels of shape [image, *shape] that run from 0 to `white`.
        """
        if isinstance(images, Tensor):
            if images.shape[1:] != self.shape:
                raise ValueError(
                    f"Expected pixels of shape [images, {', '.join(map(str, self.shape))}], not "
                    f"{list(images.shape)}."
                )
            inputs = normalise(images, self.white)
        else:
            inputs = normalise(torch.stack([read_image(Path(p), self.shape) for p in images]))
        return self.model(inputs.to(next(self.model.parameters()).device)).softmax(1).cpu()

    def predict(self, images: Tensor | Sequence[str | PathLike[str]]) -> list[str]:
        return [self.classes[k] for k in self.probabilities(images).argmax(1).tolist()]


def save(folder: Path, classifier: Classifier, agent: int) -> None:
    partial = folder / f"model-{agent}.partial"  # agents may share the folder
    archive.write(
        own := partial.with_suffix(".weights"), {"weights": classifier.model.state_dict()}
    )
    own.replace(folder / WEIGHTS)
    description = {
        "format": "actc-classifier",
        "version": VERSION,
        "model": classifier.name,
        "classes": classifier.classes,
        "shape": classifier.shape,
        "white": classifier.white,
        "input": f"(pixel / white - {MEAN}) / {SPREAD}",
    }
    partial.write_text(json.dumps(description, indent=1) + "\n", encoding="utf-8")
    partial.replace(folder / DESCRIPTION)


def load(folder: Path) -> Classifier:
    try:
        description = json.loads((folder / DESCRIPTION).read_bytes())
        if (version := description["version"]) == VERSION:
            shape, classes = tuple(description["shape"]), list(description["classes"])
            with torch.random.fork_rng(devices=[]):
                model = make_model(description["model"], shape, len(classes))
            model.load_state_dict(archive.read(folder / WEIGHTS)["weights"])
            return Classifier(
                model.eval(), description["model"], classes, shape, float(description["white"])
            )
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, CheckpointError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(
            f"{folder} holds no whole classifier ({cause}). Give the folder of a finished run. For "
            "an older run, repeat its actc train command with --resume, which writes the files."
        ) from None
    raise ValueError(
        f"{folder / DESCRIPTION} has version {version}, and this release reads version {VERSION}. "
        "Upgrade actc_torch."
    )
