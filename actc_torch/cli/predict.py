"""Classify images with a model that `actc train` saved."""

import argparse
from pathlib import Path

from ..training.classifier import Classifier
from ..training.exporting import load_run
from ..training.image_folder import is_hidden
from ..training.images import SUFFIXES

_BATCH = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_folder", type=Path, metavar="RUN", help="the run's folder")
    parser.add_argument("images", type=Path, nargs="+", metavar="IMAGE", help="files or folders")


def run(arguments: argparse.Namespace) -> int:
    if not isinstance(classifier := load_run(arguments.run_folder), Classifier):
        raise ValueError(f"{arguments.run_folder} holds a language model. Use actc sample.")
    paths = [path for given in arguments.images for path in _images_at(given)]
    for start in range(0, len(paths), _BATCH):
        batch = paths[start : start + _BATCH]
        for path, chances in zip(batch, classifier.probabilities(batch), strict=True):
            print(f"{path}\t{classifier.classes[int(chances.argmax())]}\t{chances.max():.3f}")
    return 0


def _images_at(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = (p for p in sorted(path.rglob("*")) if not is_hidden(p.relative_to(path)))
    if not (images := [p for p in found if p.suffix.lower() in SUFFIXES]):
        raise ValueError(f"{path} holds no images. Check the path.")
    return images
