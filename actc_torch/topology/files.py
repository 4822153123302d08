"""Reading a graph from a file in any supported format, and writing a graph to a file."""

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from . import libraries, limits
from .attributes import plain_lines
from .cells import comments_above, decode_text, split_rows
from .documents import FORMAT_VERSION, read_json
from .edge_lists import Graph
from .limits import MAX_BYTES
from .tables import read_table


def read_graph(path: Path, undirected: bool = False) -> Graph:
    matrix, names = _read(path, not undirected)
    if undirected and ((matrix > 0) != (matrix.T > 0)).any():
        raise ValueError(
            "It is a matrix with one-way links. Fill in both ways, or drop undirected."
        )
    return matrix, names


def _read(path: Path, directed: bool) -> Graph:
    """Detect the format from the file's content, whatever its name, and call that reader."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"It cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"It is larger than the limit of {MAX_BYTES >> 20} MiB for a graph file.")
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        return libraries.read_npy(path, directed)
    if libraries.is_sparse_npz(data):
        return libraries.read_npz(data)
    text = decode_text(data)
    opening = text[:4096].lstrip()
    if opening.lower().startswith("%%matrixmarket"):
        return libraries.read_matrix_market(text)
    is_json = opening.startswith(("{", "["))
    if not is_json and (name := libraries.format_of(text)):
        return libraries.read_network(text, name, directed)
    if is_json or path.suffix.lower() == ".json":
        limits.check_json_size(text)
        return read_json(text, directed)
    limits.check_table_size(text)
    return read_table(split_rows(text, plain_lines), directed, comments_above(text))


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
