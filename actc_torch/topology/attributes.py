"""What a graph file says of its edges besides their ends, in columns, attributes and comments."""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .cells import TRUTH, is_comment, to_number

HEADINGS = {
    "source": ("source", "src", "from", "sender"),
    "target": ("target", "dst", "dest", "destination", "to", "receiver"),
    "weight": ("weight", "weights", "w", "share", "value"),
}
# Attributes whose names start with these describe the network link, and are never weights.
_LINK_PROPERTIES = ("latency", "delay", "rtt", "loss", "bandwidth", "dist", "length", "linkspeed")
_TWO_WAY = {"undirected", "bidirectional", "bidirected", "mutual", "twoway", "symmetric"}
_ONE_WAY = {"directed", "unidirectional", "oneway", "asymmetric"}
# These are clear only under a heading that is about the direction.
_DIRECTIONS = dict.fromkeys(("both", "none", "<->", "<=>", "--"), True) | dict.fromkeys(
    ("forward", "out", "outgoing", "->", "=>"), False
)
_KONECT = re.compile(r"\s*%\s*(a?sym|bip)\s+(\w+)\s*$")
_STATEMENT = re.compile(r"""(\w*directed)["']?\s*[:=]\s*["']?(\w+)""", re.I)
_ATTRIBUTES = re.compile(r"\{('.*)?\}\s*$")  # from nx.write_edgelist
_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)")
# A name may hold a #, as in "node #1", and so may a spreadsheet's errors.
_REMARK = re.compile(
    r"\s+#(\s.*)?$|(?<=[\s,;|]\d)\s*#[a-z ].*$|(?<=[\d}])\s+#[A-Za-z].*$"
    r"|\s+//\s.*$|\s+%\s+[A-Za-z].*$"
)


# ---- which attribute holds the weights


def as_weight(value: Any) -> Any:
    if isinstance(value, str) and (number := to_number(value.strip())) is not None:
        return number
    return value


def lowered(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key).strip().lower(): value for key, value in attributes.items()}


def weights_among(attributes: Sequence[Mapping[Any, Any]]) -> list[Any]:
    """Return each edge's weight, or None for an edge that has none.

    Raises ValueError if no attribute is named as a weight, but one holds fractions from 0 to 1.
    Ignoring that attribute could silently give the wrong graph.
    """
    edges = list(map(lowered, attributes))
    keys = {key for edge in edges for key, value in edge.items() if value is not None}
    if name := next((name for name in HEADINGS["weight"] if name in keys), None):
        return [as_weight(edge.get(name)) for edge in edges]
    for key in sorted(keys - {*HEADINGS["source"], *HEADINGS["target"]}):
        values = [as_weight(edge[key]) for edge in edges if key in edge]
        are_shares = all(isinstance(value, int | float) and 0 <= value <= 1 for value in values)
        if (
            are_shares
            and any(value % 1 for value in values)
            and not key.startswith(_LINK_PROPERTIES)
        ):
            raise ValueError(
                f'The attribute {key!r} may hold weights. Call it "weight" if it does, and remove '
                "it if not."
            )
    return [None] * len(edges)


# ---- whether the edges are two-way


def _word(value: Any) -> str:
    return re.sub(r"(?<=\w)[-_ ](?=\w)", "", str(value).strip().lower()).strip("?")


def is_two_way(attributes: Mapping[Any, Any], where: str) -> bool:
    """Whether an edge's attributes, or a whole document's, say so. Raises if they are unclear."""
    found = set()
    for key, value in attributes.items():
        name = _word(key).removeprefix("is").removeprefix("edge")
        if isinstance(value, list | dict) or value is None or not (word := _word(value)):
            continue
        if name in _TWO_WAY | _ONE_WAY:
            truth = TRUTH.get(word.removesuffix(".0"))
            stated = None if truth is None else truth == (name in _TWO_WAY)
        elif name in ("direction", "dir"):
            stated = word in _TWO_WAY if word in _TWO_WAY | _ONE_WAY else _DIRECTIONS.get(word)
        elif word in ("directed", "undirected") or (name == "type" and word in _TWO_WAY | _ONE_WAY):
            stated = word in _TWO_WAY
        else:
            continue
        if stated is None:
            wanted = "Directed or Undirected" if name in ("direction", "dir") else "true or false"
            raise ValueError(f'{where}: "{key}" must be {wanted}, not {value}.')
        found.add(stated)
    if len(found) > 1:
        raise ValueError(f"{where} is said to be both one-way and two-way. Keep one of the two.")
    return True in found


def says_two_way(notes: Iterable[str]) -> bool:
    """Whether a comment or a title says that all edges are two-way, as KONECT's and SNAP's do."""
    for note in notes:
        words = set(re.findall("[a-z]+", note.lower()))
        if konect := _KONECT.match(note):
            return konect[1] == "sym"
        if (stated := _STATEMENT.search(note)) and stated[2].lower() in TRUTH:
            return is_two_way({stated[1]: stated[2]}, "Its header")
        if "undirected" in words and not words & {"directed", "not", "non"}:
            return True
    return False


def konect_columns(notes: Iterable[str]) -> int | None:
    """How many columns of a KONECT file matter. Later ones count repeated edges, or give times."""
    if (konect := next(filter(None, map(_KONECT.match, notes)), None)) is None:
        return None
    if konect[1] == "bip":
        raise ValueError(
            "It is a bipartite network, whose two columns number different nodes. Give each node "
            "a number of its own, and remove the line % bip."
        )
    return 2 if konect[2] in ("unweighted", "positive") else 3


# ---- removing comments, NetworkX attribute dicts and NumPy reprs from a table's lines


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
