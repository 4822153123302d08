"""Saving and loading a trained GPT, as an archive of its size and weights that needs no pickle."""

from dataclasses import asdict
from pathlib import Path

import torch

from .._utils import archive
from ..errors import CheckpointError
from .gpt import GPT, GPTSize

NAME, VERSION = "model.gpt", 1


def save(path: Path, model: GPT) -> None:
    archive.write(path, {"gpt": VERSION, "size": asdict(model.size), "weights": model.state_dict()})


def load(path: Path) -> GPT:
    """Load a GPT, given its file, its run's folder, or the `model.pt` in that folder."""
    file = path / NAME if path.is_dir() else path
    if file.name == "model.pt":
        file = file.with_name(NAME)
    advice = "Give the folder of a finished run of actc train --text."
    if not file.is_file():
        raise ValueError(f"{file} does not exist. {advice}")
    try:
        saved = archive.read(file)
    except CheckpointError as error:
        raise ValueError(f"{error}, or is no language model. {advice}") from None
    if not isinstance(saved, dict) or "gpt" not in saved:
        raise ValueError(f"{file} is no language model. {advice}")
    if saved["gpt"] != VERSION:
        raise ValueError(
            f"{file} has version {saved['gpt']}, and this release reads version {VERSION}. "
            "Upgrade actc_torch."
        )
    try:
        with torch.device("meta"):
            model = GPT(GPTSize(**saved["size"]))
        model.load_state_dict(saved["weights"], assign=True)
    except (KeyError, TypeError, RuntimeError):
        raise ValueError(f"The weights in {file} do not fit the size that it states.") from None
    return model.eval()
