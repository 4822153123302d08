"""Readers for the formats of graph files that NumPy, SciPy and NetworkX parse."""

import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .attributes import is_two_way, plain_numbers, weights_among
from .cells import to_name
from .documents import read_lists
from .edge_lists import Edge, Graph, TooLargeError, check_size, from_edges, from_matrix
from .limits import MAX_BYTES, check_matches
from .weights import square_matrix

_FORMAT_PATTERNS = {
    "GraphML": r"\A\s*<(?s:.*?)<?graphml\b",
    "GEXF": r"\A\s*<(?s:.*?)<?gexf\b",
    "GML": r"(?m)^\s*graph\s*\[",
    "Pajek": r"(?mi)^\*vertices\s+\d",
    "an adjacency list": r"\A#.*\s+# GMT ",
    "graph6": r"\A>>(graph|sparse)6<<",
    "DOT": r'(?mi)^\s*(strict\s+)?(di)?graph\b\s*("[^"]*"|\w*)\s*\{(?!\}|\x27)',
}
_NODES = r"node(?:(?<=<node)\b|\s*\[)"
_ENDS = r"""\b(?:source|target)\s*=?\s*("[^"]*"|'[^']*'|\d+)"""


# ---- NumPy .npy, SciPy sparse .npz and MatrixMarket


def read_npy(path: Path, directed: bool) -> Graph:
    try:  # mapped, so that a header which claims a huge shape allocates nothing
        array = np.load(path, allow_pickle=False, mmap_mode="r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise ValueError(f"It is not a whole .npy array of numbers ({error}).") from None
    if array.ndim == 2 and array.shape[1] in (2, 3) and array.dtype != bool:
        check_size(len(np.unique(array[:: len(array) // 50_000 + 1, :2])))
        return read_lists(array.tolist(), directed)
    check_size(max(array.shape, default=0))
    return from_matrix(square_matrix(array))


def is_sparse_npz(data: bytes) -> bool:
    return data.startswith(b"PK\3\4") and b"format.npy" in data[-4096:]


def read_npz(data: bytes) -> Graph:
    from scipy.sparse import load_npz

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(int(np.load(archive.open("shape.npy"), allow_pickle=False).max()))
            if sum(member.file_size for member in archive.infolist()) > 2 * MAX_BYTES:
                raise ValueError("it unpacks to more than any graph needs")
        sparse = load_npz(io.BytesIO(data))
        if hasattr(sparse, "check_format"):  # toarray() does not check that indices are in range
            sparse.check_format()
        matrix = sparse.toarray()
    except TooLargeError:
        raise
    except Exception as error:  # a damaged archive can raise anything
        raise ValueError(f"It is not a whole sparse matrix of SciPy's ({error}).") from None
    return from_matrix(square_matrix(matrix))


def read_matrix_market(text: str) -> Graph:
    from scipy.io import mminfo, mmread

    data = text.replace("\r\n", "\n").replace("\r", "\n").strip().encode() + b"\n"
    try:
        rows, columns, entries, *_ = mminfo(io.BytesIO(data))
        check_size(max(rows, columns))
        if entries > len(data):
            raise ValueError("it has fewer entries than it states")
        matrix = mmread(io.BytesIO(data))
    except TooLargeError:
        raise
    except (ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"It cannot be read as MatrixMarket: {str(error).rstrip('.')}.") from None
    return from_matrix(
        square_matrix(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())
    )


# ---- GML, GraphML, GEXF, Pajek, graph6 and adjlist


def format_of(text: str) -> str | None:
    return next(
        (name for name, mark in _FORMAT_PATTERNS.items() if re.search(mark, text[:4096])), None
    )


def read_network(text: str, name: str, directed: bool) -> Graph:
    import networkx as nx

    if name == "DOT":
        raise ValueError(
            "It is Graphviz's DOT, which is not read. Convert it with `gv2gml FILE > graph.gml`, "
            "or list one edge a line."
        )
    readers: dict[str, Callable[[Any, str], Any]] = {
        "GraphML": lambda nx, text: nx.read_graphml(_xml(text)),
        "GEXF": lambda nx, text: nx.read_gexf(_xml(text)),
        "graph6": _read_graph6,
        "GML": _read_gml,
        "Pajek": _read_pajek,
        "an adjacency list": _read_adjacency_list,
    }
    if name in ("GraphML", "GEXF", "GML"):
        check_matches(_NODES, text, distinct=False)
        check_matches(_ENDS, text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            graph = readers[name](nx, text)
    except TooLargeError:
        raise
    except Exception as error:  # a parser can raise anything on a damaged file
        cause = str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__
        raise ValueError(f"It cannot be read as {name}: {cause}.") from None
    labels = {node: str(data.get("label", node)).strip() for node, data in graph.nodes(data=True)}
    uses = Counter(labels.values())
    names = {n: to_name(a) if a and uses[a] == 1 else f"{a} ({n})" for n, a in labels.items()}
    listed, defaults = list(graph.edges(data=True)), graph.graph.get("edge_default")
    defaults = defaults if isinstance(defaults, dict) else {}
    weights = weights_among([defaults | data for *_, data in listed])
    edges = [
        Edge(names[a], names[b], weight, where, is_two_way(defaults | data, where))
        for (a, b, data), weight in zip(listed, weights, strict=True)
        for where in [f"edge {names[a]}-{names[b]}"]
    ]
    return from_edges(
        edges, list(names.values()), directed and graph.is_directed(), is_ordered=True
    )


def _xml(text: str) -> io.BytesIO:
    if "<!ENTITY" in text:
        raise ValueError("it defines entities. Save it without them")
    # The text is decoded already, so the encoding that it declares no longer holds.
    return io.BytesIO(re.sub(r"\A\s*<\?xml[^>]*>", "", text).encode())


def _read_graph6(nx: Any, text: str) -> Any:
    data = text.strip().encode()
    is_sparse = data.startswith(b">>sparse6")
    size = data.partition(b"<<")[2][is_sparse:][:8]
    check_size(nx.readwrite.graph6.data_to_n([byte - 63 for byte in size])[0])
    return (nx.from_sparse6_bytes if is_sparse else nx.from_graph6_bytes)(data)


def _read_gml(nx: Any, text: str) -> Any:
    """Read GML as a multigraph, and identify its nodes by id and not by label.

    The Internet Topology Zoo's files repeat labels, and have parallel links without declaring them.
    """
    if not re.search(r"\bmultigraph\s+1", text):
        text = re.sub(r"\bmultigraph\s+0", "", text)
        text = re.sub(_FORMAT_PATTERNS["GML"], "graph [ multigraph 1 ", text, count=1)
    return nx.parse_gml(text.splitlines(), label=None)


def _read_pajek(nx: Any, text: str) -> Any:
    """Read Pajek, but refuse a file with more than one section of links.

    NetworkX would read every later section as a continuation of the first.
    """
    count = int(re.findall(r"(?mi)^\*vertices\s+(\d+)", text)[0])
    check_size(count)
    lines = [line.strip() for line in text.splitlines() if line.strip() and line[0] != "%"]
    pairs = zip(lines, [*lines[1:], "*"], strict=True)
    lines = [line for line, after in pairs if line[0] != "*" or after[0] != "*"]
    sections = [line.split()[0].lower() for line in lines if line[0] == "*"]
    if sections[1:] not in ([], ["*arcs"], ["*edges"]):
        raise ValueError(f"it has {' and '.join(sections[1:])}. Use one of *Arcs and *Edges")
    graph = nx.parse_pajek(lines)
    if len(graph) != count or graph.number_of_edges() != len(lines) - len(sections) - count:
        raise ValueError(f"it needs a line and a name for each of {count} vertices, then the links")
    return graph


def _read_adjacency_list(nx: Any, text: str) -> Any:
    """Read an adjacency list as directed, since the format does not say if links are two-way."""
    check_matches(r"(?m)^([^#\s]+)", text)
    lines = [line for line in text.splitlines() if line.strip() and line[0] != "#"]
    if "{" not in text:
        return nx.parse_adjlist(lines, create_using=nx.DiGraph)
    return nx.parse_multiline_adjlist(map(plain_numbers, lines), create_using=nx.DiGraph)
