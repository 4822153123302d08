"""Loading the trained model, classifier or GPT, from the folder of a finished `actc train` run."""

from os import PathLike
from pathlib import Path

from . import classifier, gpt_file
from .classifier import Classifier
from .gpt import GPT


def load_run(path: str | PathLike[str]) -> Classifier | GPT:
    """Load the model that `actc train` saved, given its folder or `model.pt`, without pickle."""
    folder = Path(path).expanduser()
    folder = folder.parent if folder.is_file() else folder
    return gpt_file.load(folder) if (folder / gpt_file.NAME).exists() else classifier.load(folder)
