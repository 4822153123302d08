"""Write text with a language model that `actc train --text` saved."""

import argparse
import sys
from pathlib import Path

from ..training import gpt_file
from .shared import natural, non_negative, positive_int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run_folder", type=Path, metavar="RUN", help=f"the run's folder, or its {gpt_file.NAME}")
    add("--prompt", default="", metavar="TEXT", help="what to go on from")
    add("--length", type=positive_int, default=400, metavar="BYTES", help="(default 400)")
    add("--temperature", type=non_negative, default=0.8, help="0 is greedy (default 0.8)")
    add("--seed", type=natural, default=0)


def run(arguments: argparse.Namespace) -> int:
    model = gpt_file.load(arguments.run_folder.expanduser())
    text = model.sample(arguments.prompt, arguments.length, arguments.temperature, arguments.seed)
    # A barely trained model writes any byte, and a terminal would obey control codes.
    shown = "".join(c if c.isprintable() or c in "\n\t" else "\ufffd" for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    print(shown.encode(encoding, "replace").decode(encoding))
    return 0
