"""Building the image classifier that `--model` names: an MLP, a CNN or a torchvision model."""

import itertools
import math

from torch import Tensor, nn

from .._utils.extras import require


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
