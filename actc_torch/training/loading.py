"""The model of a finished run."""

from os import PathLike
from pathlib import Path

from . import classifier, gpt_file
from .classifier import Classifier
from .gpt import GPT


def load_run(path: str | PathLike[str]) -> Classifier | GPT:
    """What `actc train` saved in a folder, or beside a `model.pt`. Nothing is unpickled."""
    folder = Path(path).expanduser()
    folder = folder.parent if folder.is_file() else folder
    return gpt_file.load(folder) if (folder / gpt_file.NAME).exists() else classifier.load(folder)
