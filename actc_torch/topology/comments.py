"""Removing comments, NetworkX attribute dicts and NumPy reprs from the lines of a text table."""

import ast
import re
from typing import Any

from .attributes import HEADINGS, weights_among
from .cells import is_comment
from .directions import is_two_way

_ATTRIBUTES = re.compile(r"\{('.*)?\}\s*$")  # from nx.write_edgelist
_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)")
# A name may hold a #, as in "node #1", and so may a spreadsheet's errors.
_REMARK = re.compile(
    r"\s+#(\s.*)?$|(?<=[\s,;|]\d)\s*#[a-z ].*$|(?<=[\d}])\s+#[A-Za-z].*$"
    r"|\s+//\s.*$|\s+%\s+[A-Za-z].*$"
)


def plain_lines(lines: list[str]) -> list[str]:
    """Strip each line's trailing comment, and replace its attribute dict by the edge's weight."""
    lines = [_without_remark(line) if re.search("[#%]|//", line) else line for line in lines]
    found = {k: match for k, line in enumerate(lines) if (match := _ATTRIBUTES.search(line))}
    found = {k: match for k, match in found.items() if not is_comment(lines[k])}
    attributes = {k: _dictionary(match[0], k + 1) for k, match in found.items()}
    for k in (k for k in found if is_two_way(attributes[k], f"line {k + 1}")):
        raise ValueError(
            f"line {k + 1} is two-way by an attribute, which this format cannot carry. Save the "
            "graph as GraphML, or as a table with a column Type."
        )
    weights = weights_among(list(attributes.values()))
    for (k, match), weight in zip(found.items(), weights, strict=True):
        lines[k] = lines[k][: match.start()] + ("" if weight is None else str(weight))
    return lines


def plain_numbers(text: str) -> str:
    """Replace np.float64(0.25), as NumPy 2 prints a scalar, by 0.25."""
    return _NUMPY_SCALAR.sub(r"\1", text)


def _without_remark(line: str) -> str:
    if is_comment(line):  # np.savetxt's header, which matters if its order is unusual
        words = re.split(r"[\s,;]+", line.lower().strip("#%/ \t"))
        roles = [next((role for role in HEADINGS if word in HEADINGS[role]), "") for word in words]
        is_header = all(roles) and {"source", "target"} <= set(roles)
        return line.lstrip("#%/ \t") if is_header and roles[:2] != ["source", "target"] else line
    match = _REMARK.search(line)
    before = line[: match.start()] if match else line
    return line if before.count('"') % 2 or before.count("{") > before.count("}") else before


def _dictionary(text: str, line: int) -> dict[Any, Any]:
    try:
        if isinstance(value := ast.literal_eval(plain_numbers(text.strip())), dict):
            return value
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        pass
    raise ValueError(f"line {line} has attributes that cannot be read. Keep only the weight.")
