"""What NetworkX, pandas, NumPy and SciPy write, and files too large to read."""

import json
import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from actc_torch import Topology
from actc_torch.topology import limits
from tests.topology.reading import read


def dumped(convert):
    return lambda graph, path: path.write_text(json.dumps(convert(graph)))


def opened(write):
    def to_file(graph, path):
        with path.open("wb") as file:
            write(file, nx.to_numpy_array(graph, sorted(graph)))

    return to_file


def edges_of(graph):
    return [[a, b, data["weight"]] if data else [a, b] for a, b, data in graph.edges(data=True)]


def frame(graph):
    return nx.to_pandas_edgelist(graph)


STATE_DIRECTION = {
    "gml": nx.write_gml,
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "pajek": nx.write_pajek,
    "node-link": dumped(nx.node_link_data),
    "adjacency": dumped(nx.adjacency_data),
    "cytoscape": dumped(nx.cytoscape_data),
    "dicts": dumped(nx.to_dict_of_dicts),
    "frame, csv": lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path),
    "frame, json": lambda graph, path: nx.to_pandas_adjacency(graph).to_json(path),
    "frame, split": lambda graph, path: nx.to_pandas_adjacency(graph).to_json(path, orient="split"),
}
NAMELESS = {
    "npy": opened(np.save),
    "savetxt": opened(np.savetxt),
    "mtx, dense": opened(scipy.io.mmwrite),
    "mtx": opened(lambda file, matrix: scipy.io.mmwrite(file, scipy.sparse.coo_array(matrix))),
    "npz": opened(lambda file, matrix: scipy.sparse.save_npz(file, scipy.sparse.csr_array(matrix))),
}
EDGES_ONLY = {
    "edgelist": nx.write_edgelist,
    "edgelist, commas": lambda graph, path: nx.write_edgelist(graph, path, delimiter=","),
    "weighted edgelist": nx.write_weighted_edgelist,
    "multiline": nx.write_multiline_adjlist,
    "edge tuples": dumped(lambda graph: list(graph.edges(data=True))),
    "edges, csv": lambda graph, path: frame(graph).to_csv(path),
    "edges, tsv": lambda graph, path: frame(graph).to_csv(path, sep="\t", index=False),
    "edges, unnamed": lambda graph, path: pd.DataFrame(edges_of(graph)).to_csv(path),
    "edges, json": lambda graph, path: frame(graph).to_json(path),
    "edges, records": lambda graph, path: frame(graph).to_json(path, orient="records"),
    "edges, split": lambda graph, path: frame(graph).to_json(path, orient="split"),
}
UNWEIGHTED = {"adjlist": nx.write_adjlist, "lists": dumped(nx.to_dict_of_lists)}
WRITERS = STATE_DIRECTION | NAMELESS | EDGES_ONLY | UNWEIGHTED


def random_graph(draw, may_be_weighted):
    """With the matrix that it stands for, in the order of its sorted names."""
    size, directed, weighted, named = draw.integers(2, 8), *(draw.random(3) < 0.5)
    weighted, edges = weighted and may_be_weighted, draw.random((size, size)) < 0.3
    edges = (edges | np.roll(np.eye(size, dtype=bool), 1, 1)) & ~np.eye(size, dtype=bool)
    shares = draw.integers(1, 14, (size, size)) / 100
    if not directed:
        edges, shares = edges | edges.T, np.maximum(shares, shares.T)
    matrix = edges * shares if weighted else edges / (1 + edges.sum(0))
    matrix = matrix + np.diag(1 - matrix.sum(0))
    names = [f"host{k}" if named else k for k in range(size)]
    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_nodes_from(names[k] for k in draw.permutation(size))
    for a, b in np.argwhere(edges | weighted * np.eye(size, dtype=bool)):
        graph.add_edge(names[a], names[b], **{"weight": float(matrix[a, b])} if weighted else {})
    return graph, matrix


@pytest.mark.parametrize("writer", WRITERS)
def test_what_a_library_writes_is_read_back(tmp_path, writer):
    draw, path, refusals = np.random.default_rng(0), tmp_path / "graph", []
    for _ in range(60):
        graph, matrix = random_graph(draw, writer not in UNWEIGHTED)
        WRITERS[writer](graph, path)
        undirected = not graph.is_directed() and writer not in STATE_DIRECTION | NAMELESS
        try:
            found = Topology.from_file(path, undirected=undirected)
        except ValueError as error:  # so small a table may be edges or a matrix
            if writer == "frame, json" and 'orient="split"' in str(error):
                assert graph.is_directed()
                continue
            assert len(graph) <= 3, error
            refusals.append(error)
            continue
        order = np.argsort(found.names)
        np.testing.assert_allclose(found.matrix[np.ix_(order, order)], matrix, atol=1e-9)
        if writer in STATE_DIRECTION:
            ranked = sorted(graph) if 0 in graph else graph
            assert found.names == tuple(map(str, ranked))
    assert len(refusals) <= 6, refusals


@pytest.mark.parametrize(
    "writer", ["gml", "graphml", "gexf", "pajek", "mtx", "edgelist", "adjlist"]
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_other_encodings_and_line_endings_give_the_same(tmp_path, writer, encoding, ending):
    WRITERS[writer](nx.cycle_graph(["Köln", "b", "c", "d"], nx.DiGraph), path := tmp_path / "graph")
    expected = Topology.from_file(path)
    found = read(tmp_path, path.read_text("utf-8").replace("\n", ending).encode(encoding), "other")
    assert found.names == expected.names and (found.matrix == expected.matrix).all()


LINKS = [{"source": "a", "target": "b", "value": 0.1}, {"source": "b", "target": "a", "value": 0.3}]
PAIR = [[0.7, 0.1], [0.3, 0.9]]
ZOO = """graph [
  Network "Test" node [ id 0 label "None" ] node [ id 1 label "Zürich" ] node [ id 2 label "None" ]
  edge [ source 0 target 1 LinkSpeedRaw 1000000.0 ] edge [ source 0 target 1 ]
  edge [ source 1 target 2 LinkLabel "OC-3" ] edge [ source 2 target 0 ]
]"""


@pytest.mark.parametrize(
    ("text", "names", "matrix"),
    [
        (json.dumps({"nodes": [{"id": "a"}, {"id": "b"}], "links": LINKS}), "ab", PAIR),
        (json.dumps({"names": ["b", "a"], "edges": LINKS}), "ba", np.flip(PAIR)),
        (
            '{"nodes": [{"name": "x"}, {"name": "y"}], "links": [[0, 1, 0.1], [1, 0, 0.3]]}',
            "xy",
            PAIR,
        ),
        ("0 1 {'weight': 0.1, 'latency': 20}\n1 0 {'a': 1, 'weight': np.float64(0.3)}", "01", PAIR),
        ("0,1,0.1 # office to lab\n1,0,0.3 #back\n", "01", PAIR),
        ("# weight,to,from\n0.1,b,a\n0.3,a,b\n", "ab", PAIR),
        ("n #1,n #2,0.1\nn #2,n #1,0.3\n", ["n #1", "n #2"], PAIR),
        (
            '*Vertices 2\n1 "a"\n2 "b"\n*Arcs\n*Edges\n1 2 0.25\n',
            "ab",
            [[0.75, 0.25], [0.25, 0.75]],
        ),
        ("a,b,0.96\nb,a,0.96\n", "ab", [[0.04, 0.96], [0.96, 0.04]]),
        ("[[0,1,1],[1,0,1],[1,1,0]]", "012", np.full((3, 3), 1 / 3)),
        (ZOO, ["None (0)", "Zürich", "None (2)"], np.full((3, 3), 1 / 3)),
    ],
)
def test_what_a_file_states_is_honoured(tmp_path, text, names, matrix):
    found = read(tmp_path, text)
    assert found.names == tuple(names)
    np.testing.assert_allclose(found.matrix, matrix)


@pytest.mark.parametrize("write", [nx.write_graph6, nx.write_sparse6])
def test_graph6_is_read(tmp_path, write):
    write(nx.cycle_graph(5), path := tmp_path / "graph")
    assert np.allclose(Topology.from_file(path).matrix, Topology.from_family("ring", 5).matrix)


def test_a_boolean_array_is_a_matrix(tmp_path):
    np.save(tmp_path / "graph.npy", ~np.eye(3, dtype=bool))
    np.testing.assert_allclose(Topology.from_file(tmp_path / "graph.npy").matrix, 1 / 3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1\n", "not strongly connected"),
        (json.dumps(LINKS).replace("value", "trust"), "'trust' may hold weights"),
        (
            nx.to_pandas_adjacency(nx.cycle_graph(4, nx.DiGraph)).to_json(orient="index"),
            "outer keys",
        ),
        ("digraph G {\n a -> b\n b -> a\n}\n", "DOT.*gv2gml"),
        ("*Vertices 2\n1 a\n2 b\n*Arcs\n1 2\n*Edges\n1 2\n", r"\*arcs and \*edges"),
        ("graph [ node [ id 0 ", "cannot be read as GML"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1\n", "as MatrixMarket"),
    ],
)
def test_what_cannot_be_honoured_is_refused(tmp_path, text, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, text)


HUGE = {
    "csv": ("", "{0},{1}\n", ""),
    "pandas": (",source,target\n", "{0},n{0},n{1}\n", ""),
    "networkx": ("", "{0} {1} {{}}\n", ""),
    "json": ("[", "[{0}, {1}], ", "[0, 1]]"),
    "node-link": ('{"nodes": [', '{{"id": {0}}}, ', '{"id": 0}], "links": []}'),
    "dicts": ("{", '"{0}": {{"{1}": {{}}}}, ', '"0": {}}'),
    "gml": ("graph [\n", "node [ id {0} ]\n", "]"),
    "graphml": ("<graphml><graph>", '<edge source="{0}" target="{1}"/>', "</graph></graphml>"),
    "gexf": ("<gexf><graph><nodes>", '<node id="{0}"/>', "</nodes></graph></gexf>"),
    "pajek": ("*Vertices 300000\n*Arcs\n", "{0} {1}\n", ""),
    "adjlist": ("#\n# GMT now\n", "{0} {1}\n", ""),
    "mtx": (
        "%%MatrixMarket matrix coordinate pattern general\n300001 300001 300000\n",
        "{0} {1}\n",
        "",
    ),
}


@pytest.mark.parametrize("form", HUGE)
def test_too_many_agents_are_refused_before_the_file_is_parsed(tmp_path, monkeypatch, form):
    monkeypatch.setattr(limits, "_SAMPLED_LINES", 3000)  # tracing them is slow
    head, row, tail = HUGE[form]
    path = tmp_path / "huge"
    size = path.write_text(head + "".join(row.format(k, k + 1) for k in range(1, 300_000)) + tail)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"limit is 2048|too many entries"):
        Topology.from_file(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 70e6 + 5 * size  # reading sets aside room for the largest file
