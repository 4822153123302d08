"""Finding where a graph file says that its edges are two-way: in a column, or above its table."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from .cells import TRUTH

_TWO_WAY = {"undirected", "bidirectional", "bidirected", "mutual", "twoway", "symmetric"}
_ONE_WAY = {"directed", "unidirectional", "oneway", "asymmetric"}
# These are clear only under a heading that is about the direction.
_DIRECTIONS = dict.fromkeys(("both", "none", "<->", "<=>", "--"), True) | dict.fromkeys(
    ("forward", "out", "outgoing", "->", "=>"), False
)
_KONECT = re.compile(r"\s*%\s*(a?sym|bip)\s+(\w+)\s*$")
_STATEMENT = re.compile(r"""(\w*directed)["']?\s*[:=]\s*["']?(\w+)""", re.I)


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
