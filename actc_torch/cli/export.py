"""Write the model of any checkpoint, also of a job that is paused or still running."""

import argparse
import tempfile
from pathlib import Path

from ..training.exporting import Saved
from .shared import natural


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run_folder", type=Path, metavar="RUN", help="a run's folder, or a folder of checkpoints")
    add("--step", type=natural, metavar="N", help="(default: the one that a resume would take)")
    add("--out", type=Path, metavar="DIR", help="a new folder (default RUN/model-STEP)")
    add("--model", help="the model that the run began with, if that has moved")


def run(arguments: argparse.Namespace) -> int:
    saved = Saved.find(folder := arguments.run_folder.expanduser(), arguments.step)
    out = (arguments.out or folder / f"model-{saved.step}").expanduser().absolute()
    if out.exists() and not (out.is_dir() and not any(out.iterdir())):
        raise ValueError(f"{out} exists. Remove it, or give another --out.")
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".export-", dir=out.parent) as name:
        (partial := Path(name, "model")).mkdir()  # so that the folder appears whole or not at all
        saved.export(partial, arguments.model)
        if out.exists():
            out.rmdir()
        partial.rename(out)
    print(f"Wrote the model of step {saved.step} to {out}")
    return 0
