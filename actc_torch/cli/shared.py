"""Argument types, options and formats that several commands use."""

import argparse
import math
from typing import Any

from ..topology import FAMILIES


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)


def natural(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 0, not {text!r}")
    return int(text)


def non_negative(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number of at least 0, not {text!r}")


def positive(text: str) -> float:
    if not non_negative(text):
        raise argparse.ArgumentTypeError("expected a number above 0")
    return float(text)


def zeta(text: str) -> float | str:
    if text != "auto" and not 0 < non_negative(text) <= 1:
        raise argparse.ArgumentTypeError(f"expected auto or a number in (0, 1], not {text!r}")
    return text if text == "auto" else float(text)


def one_or_each(text: str) -> str | list[str]:
    return text.split(",") if "," in text else text


def add_network_arguments(group: Any, compressor: str = "qsgd:4") -> None:
    group.add_argument(
        "--topology",
        default="auto",
        metavar="NAME|FILE",
        help=f"a graph file, or auto (default), {', '.join(FAMILIES)}",
    )
    group.add_argument(
        "--compressor",
        type=one_or_each,
        default=compressor,
        metavar="SPEC",
        help="qsgd:B, eden:B, qsgd-l2:B, randk:F or none; or one per agent, with commas "
        "(default %(default)s)",
    )
    group.add_argument("--zeta", type=zeta, default="auto", help="auto (default), or up to 1")
    group.add_argument("--seed", type=natural, default=0, help="(default 0)")


def add_round_arguments(group: Any) -> None:
    group.add_argument(
        "--local-steps", type=positive_int, default=1, metavar="H", help="per round (default 1)"
    )
    group.add_argument("--overlap", action="store_true", help="communicate while computing")
    group.add_argument("--error-feedback", action="store_true", help="keep what rounding lost")


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
