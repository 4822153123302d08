"""Deciding whether a table of cells is an edge list or a weight matrix, and reading it."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .attributes import HEADINGS, is_two_way, konect_columns, says_two_way
from .cells import BOOLEANS, MARKS, Row, to_name, to_number
from .edge_lists import Edge, Graph, check_size, from_edges, from_matrix, natural_order
from .families import MAX_AGENTS
from .weights import check_graph, check_weights

_MAX_PREAMBLE = 20


class _Ways(NamedTuple):
    """Which edges are two-way."""

    directed: bool  # False if the user says that all are
    lines: Container[int] = ()  # of those that the file says are


def read_table(rows: list[Row], directed: bool, comments: Sequence[str] = ()) -> Graph:
    if not rows:
        raise ValueError("It is empty. List one edge a line, such as 0,1, or a weight matrix.")
    above = _split_preamble(rows)[1][0].line
    titles = [" ".join(row.cells) for row in rows if row.line < above and not _is_header(row)]
    ways = _Ways(directed, range(rows[-1].line + 1) if says_two_way([*comments, *titles]) else ())
    if count := konect_columns(comments):
        edges = [Row(row.line, " ".join(row.cells).split()[:count]) for row in rows]  # tabs or not
        return _read_edges(edges, ways)
    try:
        return _read_rows(rows, ways, BOOLEANS)
    except ValueError:  # only now, since T, x and NA may be names too
        with contextlib.suppress(ValueError):
            marked = _as_numbers(rows, MARKS)
            if marked != rows and len(rows) in range(len(rows[-1].cells), len(rows[-1].cells) + 3):
                return _read_rows(marked, ways, {})
        raise


def _as_numbers(rows: list[Row], words: Mapping[str, bool]) -> list[Row]:
    """Write these words as 1 and 0, except in a first row or column that holds labels."""

    def are_labels(cells: Iterable[str]) -> bool:
        return any(c and c.lower() not in words and to_number(c) is None for c in cells)

    top = are_labels(rows[0].cells)
    left = are_labels(row.cells[0] for row in rows[top:])
    digits = {word: str(int(truth)) for word, truth in words.items()}
    return rows[:top] + [
        Row(row.line, row.cells[:left] + [digits.get(c.lower(), c) for c in row.cells[left:]])
        for row in rows[top:]
    ]


def _is_header(row: Row) -> bool:
    return {"source", "target"} <= _named_columns(row).keys()


def _read_rows(given: list[Row], ways: _Ways, words: Mapping[str, bool]) -> Graph:
    rows = _as_numbers(given, words)
    if _has_pandas_margins(rows):
        return _read_edges([Row(row.line, row.cells[1:]) for row in rows[1:]], ways)
    for index, row in enumerate(rows[:_MAX_PREAMBLE]):
        if _is_header(row):
            return _read_with_header(row, rows[index + 1 :], _named_columns(row), ways)
        if matrix := _read_by_labels(row, rows[index + 1 :]):
            return matrix

    heading, body = _split_preamble(rows)
    body = _without_margins(body)
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if width > 4 or (width == 4 and len(body) <= 5) or len(body) == width == 1:
        return _read_matrix(body, heading)
    if width == 4 and not any(row.cells[3:] for row in body[1:]):
        raise ValueError(f"line {body[0].line} has 4 cells, where an edge has 2 or 3.")
    if len(body) > width + 1 or len(body) == 1:
        return _read_edges(body, ways)
    return _read_either(body, heading, ways)


def _has_pandas_margins(rows: list[Row]) -> bool:
    """Whether the table is a pandas frame of edges with the default column numbers and index.

    A square frame does not count, because it is read as a matrix.
    """
    is_numbered = rows[0].cells in (["", "0", "1"], ["", "0", "1", "2"])
    is_indexed = all(row.cells[0] == str(k) for k, row in enumerate(rows[1:]))
    return is_numbered and is_indexed and len(rows) not in (1, len(rows[0].cells))


def _named_columns(row: Row) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index, cell in enumerate(row.cells):
        words = re.findall(r"[a-z]+", cell.lower())
        for role, spellings in HEADINGS.items():
            if words and words[0] in spellings and not any(map(str.isdigit, cell)):
                columns.setdefault(role, index)
    return columns


def _read_with_header(header: Row, rows: list[Row], columns: dict[str, int], ways: _Ways) -> Graph:
    rows = [row for row in rows if row.cells != header.cells]
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise ValueError(
                f"line {row.line} has more cells than the header on line {header.line}. With "
                "decimal commas, quote the numbers or separate the cells with semicolons."
            )
    if "weight" not in columns:
        for index, title in enumerate(header.cells):
            values = [to_number(_cell(row, index)) for row in rows]
            if index not in columns.values() and any(v is not None and v % 1 for v in values):
                raise ValueError(
                    f"line {header.line}: the column {title!r} may hold weights. Call it "
                    '"weight" if it does, and remove it if not.'
                )
    order = [columns[role] for role in HEADINGS if role in columns]
    chosen = [Row(row.line, [_cell(row, index) for index in order]) for row in rows]
    others = {title: index for index, title in enumerate(header.cells) if index not in order}
    lines = {
        row.line
        for row in rows
        if is_two_way({title: _cell(row, k) for title, k in others.items()}, f"line {row.line}")
    }
    return _read_edges(chosen, ways._replace(lines=lines) if lines else ways)


def _read_by_labels(header: Row, rows: list[Row]) -> Graph | None:
    """Read a matrix whose rows and columns are both named, or return None if the table is not one.

    The names may be in any order, and other columns are ignored.
    """
    if not 2 <= len(rows) < len(header.cells) or len(rows) > MAX_AGENTS:
        return None
    places = {name: i for i, name in enumerate(header.cells) if name and to_number(name) is None}
    for column in range(len(header.cells)):
        if _cell(rows[0], column) not in places:
            continue
        by_name = {_cell(row, column): row for row in rows}
        names = [name for name in places if name in by_name and places[name] != column]
        if len(names) == len(rows):
            names = _rank_order(list(by_name), names)
            cells = [
                [(_cell(by_name[a], places[b]), by_name[a].line) for b in names] for a in names
            ]
            values = [[_number(cell, line) if cell else 0.0 for cell, line in row] for row in cells]
            return from_matrix(np.array(values), names)
    return None


def _cell(row: Row, index: int) -> str:
    return row.cells[index] if index < len(row.cells) else ""


def _split_preamble(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Split off titles and unknown headers. Return the last one's cells, and the remaining rows.

    A title's words appear nowhere else in the table. An agent's name appears at least twice,
    because the agent both sends and receives.
    """
    uses = Counter(cell for row in rows for cell in row.cells)
    heading: list[str] = []
    for index, row in enumerate(rows[: min(_MAX_PREAMBLE, len(rows) - 1)]):
        cells = [cell for cell in row.cells if cell]
        words = [cell for cell in cells if to_number(cell) is None]
        only_words = len(words) == len(cells)
        is_sentence = len(words) > 1 and len(row.cells) != len(rows[-1].cells)
        if not (only_words or is_sentence) or any(uses[word] > 1 for word in words):
            return heading, rows[index:]
        heading = cells
    return heading, rows[min(_MAX_PREAMBLE, len(rows) - 1) :]


def _without_margins(rows: list[Row]) -> list[Row]:
    """Drop the empty columns on either side."""
    used = {index for row in rows for index, cell in enumerate(row.cells) if cell}
    return [Row(row.line, row.cells[min(used) : max(used) + 1]) for row in rows]


def _number(cell: str, line: int) -> float:
    if (number := to_number(cell)) is None:
        raise ValueError(f"line {line}: {cell!r} is not a number. Write a weight such as 0.25.")
    return number


def _read_edges(rows: list[Row], ways: _Ways) -> Graph:
    edges = []
    for row in rows:
        source, target, weight = (_cell(row, index) for index in range(3))
        if not source or not target or any(row.cells[3:]):
            raise ValueError(
                f"line {row.line} ({', '.join(row.cells)[:60]}) is not an edge. An edge is a "
                "source, a target and perhaps a weight; a matrix is square; a note starts with #."
            )
        number = _number(weight, row.line) if weight else None
        ends = to_name(source), to_name(target)
        edges.append(Edge(*ends, number, f"line {row.line}", row.line in ways.lines))
    if ways.directed and not any(edge.is_two_way for edge in edges):
        _check_agents_recur(edges)
    return from_edges(edges, directed=ways.directed)


def _check_agents_recur(edges: list[Edge]) -> None:
    """Refuse an agent that has only one edge, which is usually a misspelt name.

    The later check of connectivity would catch it too, but could not name the line.
    """
    uses = Counter(name for edge in edges for name in edge[:2])
    check_size(len(uses))
    for edge in edges:
        for name in edge[:2]:
            if uses[name] == 1:
                raise ValueError(
                    f"{edge.where} has the only edge of agent {name!r}, so the graph is not "
                    "strongly connected. Check the spelling; a two-way link needs an edge each way."
                )


def _read_matrix(rows: list[Row], heading: list[str]) -> Graph:
    check_size(len(rows) - 1)
    names = None
    if _is_label_row(rows):
        heading, rows = [to_name(cell) for cell in rows[0].cells], rows[1:]
    size = len(rows)
    labelled = all(len(row.cells) == size + 1 and row.cells[0] for row in rows)
    if labelled:
        names = [to_name(row.cells[0]) for row in rows]
        if not heading and any(to_number(name) is not None for name in names):
            labelled = _counts_up(names)
    for row in rows:
        if len(row.cells) != size + labelled:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but a matrix of {size} rows needs "
                f"{size}. With decimal commas, separate the cells with semicolons."
            )
    cells = [[_number(c, row.line) if c else 0.0 for c in row.cells[labelled:]] for row in rows]
    matrix, columns = np.array(cells), heading[-size:]
    if names is None:
        return from_matrix(matrix, columns if len(heading) == size else None)
    if sorted(columns) == sorted(names):
        order = _rank_order(names, columns)
        places = [[labels.index(name) for name in order] for labels in (names, columns)]
        return from_matrix(matrix[np.ix_(*places)], order)
    return from_matrix(matrix, names)


def _rank_order(rows: list[str], columns: list[str]) -> list[str]:
    """Order the agents as the file does, or naturally if they are numbered or the axes disagree.

    If only the rows or only the columns were sorted, neither order can be trusted to give the
    ranks.
    """
    is_numbered = all(name.isdecimal() for name in rows)
    return rows if rows == columns and not is_numbered else sorted(rows, key=natural_order)


def _counts_up(names: list[str]) -> bool:
    return any(names == [str(k + first) for k in range(len(names))] for first in (0, 1))


def _is_label_row(rows: list[Row]) -> bool:
    size = len(rows) - 1
    if size < 1 or len(rows[0].cells) not in (size, size + 1):
        return False
    labels = [to_name(cell) for cell in rows[0].cells[-size:]]
    has_corner = len(rows[0].cells) > size
    if has_corner and to_number(rows[0].cells[0]) is not None:
        return False
    if has_corner:  # then numbers can only be labels, in whatever order
        labels = sorted(labels, key=natural_order)
    return all(labels) and (_counts_up(labels) or all(to_number(x) is None for x in labels))


def _read_either(rows: list[Row], heading: list[str], ways: _Ways) -> Graph:
    """Read a table small enough to be an edge list or a matrix, whichever gives a valid graph."""
    readers: list[Callable[[], Graph]] = [
        lambda: _read_edges(rows, ways),
        lambda: _read_matrix(rows, heading),
    ]
    if any((to_number(cell) or 0) % 1 for row in rows for cell in row.cells[:2]):
        return readers[1]()  # no agent is called 0.5
    graphs, errors = [], []
    for reader in readers:
        try:
            matrix, names = reader()
            labels = names or [str(k) for k in range(len(matrix))]
            check_weights(matrix, labels)
            check_graph(matrix > 0, labels)
            graphs.append((matrix, names))
        except ValueError as error:
            errors.append(error)
    if not graphs:
        raise errors[0]
    if len(graphs) == 2 and any(to_number(_cell(row, 2)) == 0 for row in rows):
        return graphs[1]  # nobody lists an edge of weight 0
    if not np.array_equal(graphs[0][0], graphs[-1][0]):
        raise ValueError(
            f"line {rows[0].line} starts a table that could be an edge list or a matrix. Put the "
            "header source,target,weight above an edge list, or write a matrix as JSON."
        )
    return graphs[0]
