"""Write text with the language model of a finished, paused or running `actc train --text`."""

import argparse
import sys
from pathlib import Path

from .._utils.announcing import printable
from ..optim.checkpoint import has_checkpoints
from ..training import gpt
from ..training.exporting import is_pretrained, load_run
from ..training.finetuning.pretrained import SAMPLE_TOKENS, Pretrained
from .shared import natural, non_negative, positive, positive_int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run_folder", type=Path, metavar="RUN", help=f"the run's folder, or its {gpt.FILE}")
    add("--prompt", default="", metavar="TEXT", help="what to go on from")
    add("--chat", action="store_true", help="answer the prompt, through the chat template")
    add(
        "--length", type=positive_int, metavar="N",
        help=f"(default 400 bytes, or {SAMPLE_TOKENS} tokens of a fine-tuned model)",
    )  # fmt: skip
    add("--temperature", type=non_negative, default=0.8, help="0 is greedy (default 0.8)")
    add("--top-k", type=positive_int, metavar="K", help="draw from the K likeliest tokens")
    add(
        "--top-p", type=positive, default=1.0, metavar="P",
        help="draw from the fewest tokens whose probabilities add up to P",
    )  # fmt: skip
    add("--seed", type=natural, default=0)


def run(arguments: argparse.Namespace) -> int:
    if arguments.top_p > 1:
        raise ValueError(f"--top-p is a probability, as in 0.9, and not {arguments.top_p:g}.")
    path, names = arguments.run_folder.expanduser(), ("temperature", "seed", "top_k", "top_p")
    options = {name: getattr(arguments, name) for name in names}
    options |= {"length": arguments.length} if arguments.length else {}
    is_a_run = path.is_dir() and (is_pretrained(path) or has_checkpoints(path / "checkpoints"))
    if isinstance(model := load_run(path) if is_a_run else gpt.load(path), Pretrained):
        text = model.sample(arguments.prompt, chat=arguments.chat, **options)
    elif not isinstance(model, gpt.GPT):
        raise ValueError(f"{path} holds an image classifier. Use actc predict.")
    elif arguments.chat:
        raise ValueError(f"--chat needs a fine-tuned model, and {path} holds none. Drop it.")
    else:
        text = model.sample(arguments.prompt, **options)
    # A barely trained model writes any byte, and a terminal would obey control codes.
    shown = printable(text, "\n\t")
    encoding = sys.stdout.encoding or "utf-8"
    print(shown.encode(encoding, "replace").decode(encoding))
    return 0
