"""Readers for graphs in JSON: this package's format, and those of NetworkX, pandas and others."""

import json
from typing import Any

import numpy as np

from .attributes import HEADINGS, as_weight, is_two_way, lowered, weights_among
from .cells import Row, to_name, to_number
from .edge_lists import Edge, Graph, check_size, from_edges, from_matrix
from .tables import read_table
from .weights import square_matrix

FORMAT_VERSION = 1

Document = dict[str, Any]


def read_lists(rows: list[Any], directed: bool) -> Graph:
    """Read a list of lists as edges or as matrix rows, by the same rules as a CSV file."""
    if not all(isinstance(row, list) for row in rows):
        raise ValueError("A list must hold either edges or the rows of a matrix.")
    if any(isinstance(cell, dict) for row in rows for cell in row):
        return _read_edges({"edges": rows}, directed)
    cells = [[_as_cell(cell) for cell in row] for row in rows]
    return read_table([Row(line, row) for line, row in enumerate(cells, 1) if any(row)], directed)


def _as_cell(value: Any) -> str:
    return "" if value is None else str(int(value) if isinstance(value, bool) else value).strip()


def read_json(text: str, directed: bool) -> Graph:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise ValueError("It nests too deeply to be a graph.") from None
    if isinstance(document, list):
        if not (document and isinstance(document[0], dict)):
            return read_lists(document, directed)
        document = {"edges": document}
    if not isinstance(document, dict):
        document = {}
    if str(document.get("version", FORMAT_VERSION)) not in ("1", "1.0"):
        raise ValueError(
            f"It has format version {document['version']}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade actc_torch."
        )
    if "matrix" in document:
        rows = [[as_weight(cell) for cell in row] for row in _rows_at(document, "matrix")]
        return from_matrix(
            square_matrix(rows), _names(document, "names") or _nodes(document) or None
        )
    if {"columns", "data"} <= document.keys():  # pandas, orient="split"
        rows = [_list_at(document, "columns"), *_list_at(document, "data")]
        labels = ["", *(_list_at(document, "index") or range(len(rows) - 1))]
        if len(labels) == len(rows) and all(isinstance(row, list) for row in rows):
            return read_lists([[a, *row] for a, row in zip(labels, rows, strict=True)], directed)
    if not {"edges", "links"} & document.keys():
        if _is_square(document) and ": " not in text:  # pandas: no spaces, and columns outermost
            rows = [[a, *(column[a] for column in document.values())] for a in document]
            return _if_unambiguous(read_lists([["", *document], *rows], directed), rows)
        document = _with_edges(document)
    return _read_edges(document, directed)


def _if_unambiguous(graph: Graph, rows: list[list[Any]]) -> Graph:
    """Return `graph`, or raise ValueError if its transpose is a different graph and also valid.

    With orient="index" pandas writes the transpose, and the file does not say which was used.
    """
    cells = square_matrix([[as_weight(cell) or 0 for cell in row[1:]] for row in rows])
    transpose_is_valid = np.isin(cells, (0, 1)).all() or np.allclose(cells.sum(1), 1, atol=0.02)
    if transpose_is_valid and not np.allclose(cells, cells.T):
        raise ValueError(
            'It does not say whether its outer keys send or receive. Save it with orient="split".'
        )
    return graph


def _is_square(document: Document) -> bool:
    return bool(document) and all(
        isinstance(column, dict)
        and column.keys() == document.keys()
        and not any(isinstance(cell, dict) for cell in column.values())
        for column in document.values()
    )


def _with_edges(document: Document) -> Document:
    """Convert a document that has no "edges" list, such as an adjacency dict, to one that has."""
    try:
        if "adjacency" in document and "nodes" in document:
            pairs = zip(document["nodes"], document["adjacency"], strict=True)
            edges = [{**b, "source": a["id"], "target": b["id"]} for a, row in pairs for b in row]
            return document | {"edges": edges}
        if "elements" in document:  # Cytoscape
            parts = document["elements"]
            return document | {k: [each["data"] for each in parts[k]] for k in ("nodes", "edges")}
        if _end(columns := lowered(document), "source") and _end(columns, "target"):
            return {"edges": _records(columns)}
        if document and all(isinstance(each, list | dict) for each in document.values()):
            check_size(len(document))
            listed: list[list[Any]] = [
                [a, b, row[b] if isinstance(row, dict) else {}]
                for a, row in document.items()
                for b in row
            ]
            if all(isinstance(edge[2], dict) and edge[1] is not None for edge in listed):
                return {"nodes": list(document), "edges": listed}
    except (KeyError, TypeError):
        pass
    raise ValueError('It has neither "edges" nor "matrix". Add one of them.')


def _records(columns: Document) -> list[Document]:
    """Convert a table stored by column, each a list or a dict, to one dict per edge."""
    for role in ("source", "target"):
        ends = _end(columns, role)
        check_size(len(set(ends.values() if isinstance(ends, dict) else ends)))
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError("Its columns differ in length.")
    places = ends if isinstance(ends, dict) else range(len(ends))
    return [{name: column[at] for name, column in columns.items()} for at in places]


def _read_edges(document: Document, directed: bool) -> Graph:
    items = _list_at(document, "edges" if "edges" in document else "links")
    parts = [_edge(item, index) for index, item in enumerate(items, 1)]
    weights = weights_among([attributes for *_, attributes in parts])
    edges = [
        Edge(source, target, weight, f"edge {k}", is_two_way(rest, f"edge {k}"))
        for k, ((source, target, rest), weight) in enumerate(zip(parts, weights, strict=True), 1)
    ]
    settings = [document, *(document.get(key) for key in ("graph", "options"))]
    two_way = any(is_two_way(each, "The graph") for each in settings if isinstance(each, dict))
    names, nodes = _names(document, "names"), _nodes(document)
    ends = {end for edge in edges for end in edge[:2]}
    are_numbers = all(to_number(end) is not None for end in ends)
    if are_numbers and all(to_number(node) is None for node in nodes):  # edges index `nodes`
        names, nodes = names or nodes, []
    agents = nodes if are_numbers else [to_name(name) for name in names] or nodes
    matrix, found = from_edges(edges, agents, directed and not two_way, is_ordered=True)
    return matrix, names if names and are_numbers else found


def _names(document: Document, key: str) -> list[str]:
    return [str(name) for name in _list_at(document, key)]


def _nodes(document: Document) -> list[str]:
    nodes = _list_at(document, "nodes")
    return [to_name(str(n.get("id", n.get("name")) if isinstance(n, dict) else n)) for n in nodes]


def _list_at(document: Document, key: str) -> list[Any]:
    if not isinstance(value := document.get(key) or [], list):
        raise ValueError(f'"{key}" must be a list.')
    return value


def _rows_at(document: Document, key: str) -> list[list[Any]]:
    rows = _list_at(document, key)
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(rows):
            raise ValueError(f'Row {number} of "{key}" must be a list of {len(rows)} weights.')
    return rows


def _end(item: Document, role: str) -> Any:
    return next((item[key] for key in HEADINGS[role] if key in item), None)


def _edge(item: Any, index: int) -> tuple[str, str, Document]:
    if isinstance(item, dict):
        item = lowered(item)
        rest = {k: v for k, v in item.items() if k not in HEADINGS["source"] + HEADINGS["target"]}
        item = [_end(item, "source"), _end(item, "target"), rest]
    if not isinstance(item, list) or len(item) not in (2, 3) or None in item[:2]:
        raise ValueError(f"edge {index} needs a source, a target and perhaps a weight.")
    source, target = (to_name(str(end).strip()) for end in item[:2])
    rest = item[2] if len(item) == 3 else {}
    return source, target, rest if isinstance(rest, dict) else {"weight": rest}
