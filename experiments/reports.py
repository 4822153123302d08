"""Where experiments put their tables and plots."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .processes import ROOT


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--out", type=Path, help="(default docs/results; runs/quick with --quick)")
    return parser


def output_folder(arguments: argparse.Namespace) -> Path:
    folder = arguments.out or ROOT / ("runs/quick" if arguments.quick else "docs/results")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def publish(folder: Path, name: str, text: str, figure: Figure | None = None) -> None:
    """Write `name`.md and .png. In docs/results, the manual's place for the table gets it instead.

    A table that has no such place goes to runs/, so that the manual holds no stray file.
    """
    print(text)
    start, end, page = f"<!-- {name} -->\n", f"<!-- /{name} -->", None
    if folder == ROOT / "docs/results":
        page = next((p for p in folder.parent.glob("*.md") if start in p.read_text()), None)
        (folder := folder if page else ROOT / "runs").mkdir(exist_ok=True)
    if figure is not None:
        figure.savefig(folder / f"{name}.png", dpi=110)
    if page:
        before, _, rest = page.read_text().partition(start)
        page.write_text(f"{before}{start}{text}{end}{rest.partition(end)[2]}")
    else:
        (folder / f"{name}.md").write_text(text)
