"""The image classifier that `--model` names: building it, and saving it without pickle."""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor, nn

from .._utils import archive
from .._utils.extras import require
from ..errors import CheckpointError
from .images import MEAN, SPREAD, normalise, read_image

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


# ---- an MLP, a CNN or a torchvision model


def is_classifier(name: str) -> bool:
    """Whether `make_model` knows the name."""
    if name.partition(":")[0] in ("mlp", "cnn"):
        return True
    if "/" in name:  # importing torchvision takes seconds
        return False
    zoo = require("torchvision.models", "train")
    return name in zoo.list_models(module=zoo)


def make_model(name: str, shape: tuple[int, int, int], classes: int) -> nn.Module:
    """`mlp`, `mlp:1024,512`, `cnn`, or an untrained torchvision classifier such as `resnet18`."""
    kind, _, widths = name.partition(":")
    if kind == "mlp":
        hidden = (widths or "256,128").split(",")
        if not all(width.isdecimal() and int(width) for width in hidden):
            raise ValueError(f"{name!r} needs whole layer widths, as in mlp:1024,512.")
        return _mlp([math.prod(shape), *map(int, hidden), classes])
    if name == "cnn":
        return _cnn(shape, classes)
    zoo = require("torchvision.models", "train")
    if name not in zoo.list_models(module=zoo):
        raise ValueError(
            f"Unknown model {name!r}. Use mlp, mlp:WIDTHS, cnn, or a torchvision classifier such "
            "as resnet18."
        )
    options = {"aux_logits": False, "init_weights": True} if name in _WITH_SIDE_OUTPUTS else {}
    model = zoo.get_model(name, num_classes=classes, **options)
    # A hook rather than a layer, so that the saved weights load into the plain torchvision model.
    side = getattr(model, "image_size", None) or _MIN_SIDES.get(name, 32)
    model.register_forward_pre_hook(lambda _, inputs: _as_rgb(inputs[0], side, "vit" in name))
    return model


_WITH_SIDE_OUTPUTS = ("googlenet", "inception_v3")
_MIN_SIDES = {"alexnet": 64, "inception_v3": 96, "maxvit_t": 224}


def _as_rgb(images: Tensor, side: int, exactly: bool) -> Tensor:
    if min(images.shape[2:]) < side or (exactly and images.shape[2:] != (side, side)):
        images = nn.functional.interpolate(images, (side, side), mode="bilinear")
    return images.expand(-1, 3, -1, -1)


def _mlp(widths: list[int]) -> nn.Module:
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def _cnn(shape: tuple[int, int, int], classes: int) -> nn.Module:
    channels, height, width = shape
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise([channels, 16, 32]):
        convolution = nn.Conv2d(inputs, outputs, 3, stride=2, padding=1, bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU()]
    features = 32 * math.ceil(height / 4) * math.ceil(width / 4)
    head = nn.Flatten(), nn.Linear(features, 64), nn.ReLU(), nn.Linear(64, classes)
    return nn.Sequential(*layers, *head)
