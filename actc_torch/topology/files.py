"""Graph files."""

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .cells import Row, decode_text, split_rows, to_name, to_number
from .edge_lists import Edge, Graph, check_size, from_edges, from_matrix
from .tables import read_table
from .validation import square_matrix

FORMAT_VERSION = 1
MAX_BYTES = 64 * 2**20


def read_graph(path: Path) -> Graph:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"It cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"It is larger than the limit of {MAX_BYTES >> 20} MiB for a graph file.")
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        return _read_npy(path)
    text = decode_text(data)
    if path.suffix.lower() == ".json" or text.lstrip().startswith(("{", "[")):
        return _read_json(text)
    return read_table(split_rows(text))


def write_graph(path: Path, matrix: np.ndarray, names: Sequence[str]) -> None:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        buffer = io.BytesIO()
        np.save(buffer, matrix)
        data = buffer.getvalue()
    elif suffix == ".json":
        edges = [[int(a), int(b), matrix[a, b]] for a, b in np.argwhere(matrix)]
        document = {"format": "actc-graph", "version": FORMAT_VERSION, "names": list(names)}
        data = json.dumps({**document, "edges": edges}).encode() + b"\n"
    elif suffix in (".csv", ".tsv"):
        text = io.StringIO()
        writer = csv.writer(text, delimiter="," if suffix == ".csv" else "\t", lineterminator="\n")
        writer.writerow(["", *names])
        for name, row in zip(names, matrix.tolist(), strict=True):
            writer.writerow([name, *(weight or 0 for weight in row)])
        data = text.getvalue().encode()
    else:
        raise ValueError(f"Cannot save a graph as {path.name!r}. Use .json, .csv, .tsv or .npy.")
    if len(data) > MAX_BYTES:
        raise ValueError(f"This graph is too dense to be read back from {suffix}. Use .npy.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


def _read_npy(path: Path) -> Graph:
    try:  # mapped, so that a header which claims a huge shape allocates nothing
        array = np.load(path, allow_pickle=False, mmap_mode="r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise ValueError(f"It is not a whole .npy array of numbers ({error}).") from None
    if array.ndim == 2 and array.shape[1] in (2, 3):
        return _read_lists(array.tolist())
    check_size(max(array.shape, default=0))
    return from_matrix(square_matrix(array))


def _read_lists(rows: list[Any]) -> Graph:
    """Edges or matrix rows, told apart as in a CSV file."""
    if not all(isinstance(row, list) for row in rows):
        raise ValueError("A list must hold either edges or the rows of a matrix.")
    cells = [["" if cell is None else str(cell).strip() for cell in row] for row in rows]
    return read_table([Row(line, row) for line, row in enumerate(cells, 1) if any(row)])


def _read_json(text: str) -> Graph:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise ValueError("It nests too deeply to be a graph.") from None
    if isinstance(document, list):
        if not (document and isinstance(document[0], dict)):
            return _read_lists(document)
        document = {"edges": document}
    if not isinstance(document, dict):
        document = {}
    if str(document.get("version", FORMAT_VERSION)) not in ("1", "1.0"):
        raise ValueError(
            f"It has format version {document['version']}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade actc_torch."
        )
    names = [str(name) for name in _list_at(document, "names")] or None
    if "matrix" in document:
        rows = [[_weight(cell) for cell in row] for row in _rows_at(document, "matrix")]
        return from_matrix(square_matrix(rows), names)
    if not {"edges", "links"} & document.keys():
        raise ValueError('It has neither "edges" nor "matrix". Add one of them.')
    items = _list_at(document, "edges" if "edges" in document else "links")
    edges = [_edge(item, f"edge {index}") for index, item in enumerate(items, 1)]
    nodes = [n.get("id") if isinstance(n, dict) else n for n in _list_at(document, "nodes")]
    directed = str(document.get("directed", True)).lower()
    if directed not in ("true", "false"):
        raise ValueError(f'"directed" must be true or false, not {directed}.')
    matrix, found = from_edges(edges, [to_name(str(n)) for n in nodes], directed == "true")
    if names and found and all(to_number(name) is not None for name in found):
        return matrix, names
    return matrix, found


def _list_at(document: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(value := document.get(key) or [], list):
        raise ValueError(f'"{key}" must be a list.')
    return value


def _rows_at(document: dict[str, Any], key: str) -> list[list[Any]]:
    rows = _list_at(document, key)
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(rows):
            raise ValueError(f'Row {number} of "{key}" must be a list of {len(rows)} weights.')
    return rows


def _weight(value: Any) -> Any:
    if isinstance(value, str) and (number := to_number(value.strip())) is not None:
        return number
    return value


def _edge(item: Any, where: str) -> Edge:
    if isinstance(item, dict):
        item = {key.strip().lower(): value for key, value in item.items()}
        item = [
            item.get("source", item.get("from")),
            item.get("target", item.get("to")),
            item.get("weight"),
        ]
    if not isinstance(item, list) or len(item) not in (2, 3) or None in item[:2]:
        raise ValueError(f"{where} needs a source, a target and perhaps a weight.")
    source, target = (to_name(str(end).strip()) for end in item[:2])
    return Edge(source, target, _weight(item[2]) if len(item) == 3 else None, where)
