"""Where experiments put their tables and plots."""

import argparse
import json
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
    """Write `name`.md and .png. A page of the manual that has a place for the table gets it."""
    print(text)
    if figure is not None:
        figure.savefig(folder / f"{name}.png", dpi=110)
    start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    pages = folder.parent.glob("*.md") if folder == ROOT / "docs/results" else []
    for page in pages:
        before, found, rest = page.read_text().partition(start)
        if found:
            page.write_text(f"{before}{start}{text}{end}{rest.partition(end)[2]}")
            return
    (folder / f"{name}.md").write_text(text)


def keep_raw(name: str, results: Any) -> None:
    """Every single measurement, for a closer look than the table gives."""
    (ROOT / "runs").mkdir(exist_ok=True)
    (ROOT / "runs" / f"{name}.json").write_text(json.dumps(results))
