"""Loading the trained model, of any kind, from the folder of a finished `actc train` run."""

from os import PathLike
from pathlib import Path

from . import classifier, gpt_file
from .classifier import Classifier
from .finetuning import hub
from .finetuning.pretrained import Pretrained
from .gpt import GPT


def load_run(path: str | PathLike[str]) -> Classifier | GPT | Pretrained:
    """Load the model that `actc train` saved, given its folder or `model.pt`, without pickle."""
    folder = Path(path).expanduser()
    folder = folder.parent if folder.is_file() else folder
    if (folder / gpt_file.NAME).exists():
        return gpt_file.load(folder)
    return Pretrained.load(str(folder)) if is_pretrained(folder) else classifier.load(folder)


def is_pretrained(folder: Path) -> bool:
    """Whether it holds a model of Transformers. Users may keep a config.json beside ours too."""
    ours = (gpt_file.NAME, classifier.DESCRIPTION, "model.pt")
    return (folder / hub.CONFIG).exists() and not any((folder / name).exists() for name in ours)
