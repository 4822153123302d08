"""Graphs in tables as people save them, and what is said of bad ones."""

import json

import networkx as nx
import numpy as np
import pytest

from actc_torch import Topology
from actc_torch.topology import files, make_topology
from tests.problems import DIRECTED
from tests.topology.reading import read

NAMES = ["Aachen", "Köln", "node 2", "node 10", "Zürich"]


def edge_rows(name=str):
    return [[name(a), name(b), str(DIRECTED[a, b])] for a, b in np.argwhere(DIRECTED)]


MATRIX = [[str(weight) for weight in row] for row in DIRECTED]
TABLES = {
    "edges": edge_rows(),
    "edges from 1": edge_rows(lambda k: str(k + 1)),
    "edges as floats": edge_rows(lambda k: f"{k}.0"),
    "named edges": edge_rows(NAMES.__getitem__)[::-1],
    "header": [["Source", "Target", "Weight"], *edge_rows()],
    "unknown header": [["von", "nach", "Gewicht"], *edge_rows(NAMES.__getitem__)],
    "reordered": [
        ["", "weight", "to", "from"],
        *([str(i), *r[::-1]] for i, r in enumerate(edge_rows())),
    ],
    "no self-loops": [row for row in edge_rows() if row[0] != row[1]],
    "matrix": MATRIX,
    "empty zeros": [[cell if float(cell) else "" for cell in row] for row in MATRIX],
    "column names": [NAMES, *MATRIX],
    "column numbers": [list("01234"), *MATRIX],
    "labelled": [["", *NAMES], *([name, *row] for name, row in zip(NAMES, MATRIX, strict=True))],
    "labels last": [
        [*NAMES, "notes", "agent"],
        *([*row, "new", n] for n, row in zip(NAMES, MATRIX, strict=True)),
    ],
    "from and to": [["from/to", *"12345"], *([str(k + 1), *row] for k, row in enumerate(MATRIX))],
    "percent": [[f"{100 * float(cell):.0f}%" for cell in row] for row in MATRIX],
}


def joined(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


SAVES = {
    "clean": joined,
    "byte-order mark": lambda rows: joined(rows).encode("utf-8-sig"),
    "utf-16 tabs": lambda rows: joined(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda rows: joined(rows).encode("utf-16-be"),
    "code page": lambda rows: joined(rows).encode("cp1252"),
    "decimal commas": lambda rows: "sep=;\n" + joined(rows, ";").replace(".", ","),
    "quoted": lambda rows: joined([[f'"{c}"'.replace(".", ",") for c in r] for r in rows]),
    "title": lambda rows: "Our cluster, 5 agents\n\n" + joined(rows),
    "padded title": lambda rows: "Our cluster,,\n,,\n" + joined(rows, end=",,\n"),
    "blank rows": lambda rows: "# a note\n" + joined(rows, " , ", "\r\r"),
}


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("table", TABLES)
def test_a_file_as_people_save_it_gives_the_same_graph(tmp_path, table, save):
    topology = read(tmp_path, SAVES[save](TABLES[table]))
    np.testing.assert_allclose(topology.matrix, DIRECTED, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n1,2\n2,0\n",
        "a b\nb c\nc a\n",
        "0 1 {}\n1 2 {}\n2 0 {}\n",
        "0,1,0.5\n1,2,0.5\n2,0,0.5\n",
        "0,5 0,5 0\n0 0,5 0,5\n0,5 0 0,5\n",
        "1/2,1/2,0\n0,1/2,1/2\n1/2,0,1/2\n",
        "0,1,0\n0,0,1\n1,0,0\n",
        "[[1, 2], [2, 3], [3, 1]]",
        '[{"from": "a", "to": "b"}, {"from": "b", "to": "c"}, {"from": "c", "to": "a"}]',
        '{"matrix": [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]}',
    ],
)
def test_small_tables_are_told_apart(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text).matrix, make_topology("auto", 3).matrix)


@pytest.mark.parametrize("family", ["ring", "star", "random"])
@pytest.mark.parametrize("digits", [2, 3])
def test_rounded_weights_are_restored(tmp_path, family, digits):
    matrix = make_topology(family, 6).matrix
    text = joined([[f"{weight:.{digits}f}" for weight in row] for row in matrix])
    np.testing.assert_allclose(read(tmp_path, text).matrix, matrix, atol=1e-12)


@pytest.mark.parametrize("suffix", ["json", "csv", "tsv", "npy"])
@pytest.mark.parametrize("agents", [1, 2, 3, 4, 5])
def test_saved_graphs_read_back_exactly(tmp_path, suffix, agents):
    for names in (None, NAMES[::-1][:agents]):
        weights = np.random.default_rng(agents).random((agents, agents))
        saved = Topology(weights / weights.sum(0), names)
        saved.save(path := tmp_path / f"graph.{suffix}")
        assert (Topology.from_file(path).matrix == saved.matrix).all()
        assert suffix == "npy" or Topology.from_file(path).names == saved.names


def test_format_1_and_networkx_json(tmp_path):
    text = """{"format": "actc-graph", "version": 1, "names": ["b", "a"],
        "edges": [[0, 0, 0.75], [0, 1, 0.5], [1, 0, 0.25], [1, 1, 0.5]]}"""
    topology = read(tmp_path, text, "graph.json")
    assert (topology.names, topology.matrix.tolist()) == (("b", "a"), [[0.75, 0.5], [0.25, 0.5]])
    text = json.dumps(nx.node_link_data(nx.cycle_graph(5)))
    np.testing.assert_allclose(read(tmp_path, text).matrix, make_topology("ring", 5).matrix)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (b"PK\3\4\0\0", "not a text file"),
        ("0,1\n1,2\n2\n2,0\n", "line 3"),
        ("0,1\n1,3\n3,0\n", "line 2 has agent 3, but no edge has agent 2"),
        ("a,b\nb,c\nc,a\nc,B\n", "line 4 has the only edge of agent 'B'"),
        ("0,1,0.5\n1,0,half\n", "line 2: 'half' is not a number"),
        ("0,1\n1,0\n#REF!,1\n1,1\n", "line 3"),
        ("0,1,0.5\n1,0\n", "line 2 has no weight"),
        ("0,1,-0.5\n1,0,0.5\n", "line 1 has a negative weight"),
        ("0,1,0.5\n1,0,0.5\n0,1,0.25\n", "line 3 repeats the edge of line 1"),
        ("source,target,weight\n0,1,0,5\n1,0,0,5\n", "line 2 has more cells"),
        ("source,target,cost\n0,1,0.2\n1,0,0.4\n", "'cost' may hold weights"),
        ("0.5,0.5\n0.3,0.5\n", "Column 0 sums to 0.8"),
        (joined([*MATRIX[:3], MATRIX[3][:4], MATRIX[4]]), "line 4 has 4 cells"),
        ('{"edges": [[0, 1],\n]}', "line 2 is not valid JSON"),
        ('{"version": 2, "edges": []}', "Upgrade"),
        ("[" * 10**5, "nests too deeply"),
        ("".join(f"{k},{(k + 1) % 3000}\n" for k in range(3000)), "limit is 2048"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_names_the_line_and_the_cause(tmp_path, content, words):
    with pytest.raises(ValueError, match=words) as error:
        read(tmp_path, content)
    assert "graph.csv" in str(error.value)


def test_huge_and_pickled_files_are_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(100 * files.MAX_BYTES)
    with pytest.raises(ValueError, match="limit of 64 MiB"):
        Topology.from_file(tmp_path / "huge.csv")
    np.save(tmp_path / "objects.npy", np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="array of numbers"):
        Topology.from_file(tmp_path / "objects.npy")


def test_damaged_files_never_crash_the_reader(tmp_path):
    generator, refused = np.random.default_rng(0), 0
    Topology(DIRECTED).save(tmp_path / "saved.json")
    samples = [joined(rows) for rows in TABLES.values()] + [
        (tmp_path / "saved.json").read_text()
    ] * 4
    for sample in samples * 60:
        characters = list(sample)
        for place in generator.integers(len(sample), size=generator.integers(1, 4)):
            characters[place] = generator.choice([*',;\n"-e9 []{}/%', "", "1e999", "null"])
        try:
            read(tmp_path, "".join(characters))
        except ValueError as error:
            refused += 1
            assert str(error).endswith((".", "?")), error  # one of ours, not NumPy's
    assert refused > 500
