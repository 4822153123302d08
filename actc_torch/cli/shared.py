"""The argument types, optimizer flags and size formatting that several subcommands share."""

import argparse
import contextlib
import functools
import math
import os
import re
from typing import Any

from ..options import DECLARATIONS, Kind, Options
from ..topology import Topology
from ..topology.graph import is_family
from ..transport import secret

_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "b": 1e9}


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)


def natural(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 0, not {text!r}")
    return int(text)


def port(text: str) -> int:
    if natural(text) >= 2**16:
        raise argparse.ArgumentTypeError(f"a port is at most 65535, not {text}")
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


def scaled(text: str, pattern: str, example: str) -> float:
    match = re.fullmatch(rf"(\d*\.?\d+(?:e\d+)?) ?{pattern}", text.replace("_", ""), re.IGNORECASE)
    if not match or not 1 <= (value := float(match[1]) * _PREFIXES[match[2].lower()]) <= 1e13:
        raise argparse.ArgumentTypeError(f"expected something like {example}, not {text!r}")
    return value


def count(text: str) -> int:
    return round(scaled(text, "([kmgb]?)", "250000, 25M or 1.5B"))


def add_insecure(group: argparse._ActionsContainer) -> None:
    text = "allow a job without a secret, which anyone who reaches its port can join"
    group.add_argument("--insecure", action="store_true", help=text)


def take_insecure(arguments: argparse.Namespace) -> None:
    """Put --insecure in the environment, where the agents find it too."""
    if arguments.insecure:
        os.environ[secret.INSECURE_VARIABLE] = "1"


def add_options(group: argparse._ActionsContainer, *names: str, **defaults: str) -> None:
    """Add a flag for each named optimizer option. Unless in `defaults`, its default is None."""
    group.set_defaults(**defaults)
    for name in names:
        declaration = DECLARATIONS[name]
        flag, kind, text = f"--{name.replace('_', '-')}", declaration.kind, declaration.help
        if kind.parse is None:
            group.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
        else:
            text += f" (default {defaults.get(name, getattr(Options, name))})"
            group.add_argument(
                flag, type=functools.partial(_parse, kind), choices=kind.choices, help=text,
                metavar=declaration.metavar,
            )  # fmt: skip
        if name == "topology":
            group.add_argument(
                "--undirected", action="store_true", help="each edge in that file is two-way"
            )


def _parse(kind: Kind, text: str) -> Any:
    assert kind.parse is not None
    with contextlib.suppress(ValueError):
        if kind.accepts(value := kind.parse(text)):
            return value
    raise argparse.ArgumentTypeError(f"expected {kind.wanted}, not {text!r}")


def given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    values = {name: getattr(arguments, name, None) for name in DECLARATIONS}
    if getattr(arguments, "undirected", False):
        if values["topology"] is None or is_family(values["topology"]):
            raise ValueError("--undirected is for a graph file. Add --topology FILE, or drop it.")
        values["topology"] = Topology.from_file(values["topology"], undirected=True)
    return {name: value for name, value in values.items() if value is not None}


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
