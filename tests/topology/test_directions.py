"""Files that state their edges' direction, and the ways that tools spell cells and comments."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from tests.topology.reading import read

RING = [(1, 2), (2, 3), (3, 4), (4, 1)]
ONE_WAY = nx.to_numpy_array(nx.DiGraph(RING), dtype=bool)
TWO_WAY = ONE_WAY | ONE_WAY.T


def links(tmp_path, text):
    return (np.array(read(tmp_path, text).matrix) > 0) & ~np.eye(4, dtype=bool)


def lines(form):
    return "".join(form.format(a, b) + "\n" for a, b in RING)


def records(**rest):
    return [{"source": a, "target": b, **rest} for a, b in RING]


def graphml(**attributes):
    graph = nx.DiGraph()
    graph.add_edges_from(RING, **attributes)
    return "\n".join(nx.generate_graphml(graph))


STATED = {
    "Gephi": lambda w: "Source,Target,Type,Id,Label,Weight\n"
    + lines("{},{}," + ("Undirected" if w else "Directed") + ",7,,1.0"),
    "another language": lambda w: "Source;Target;Typ\n" + lines("{};{};" + "un" * w + "directed"),
    "a flag": lambda w: "from,to,is_directed\n" + lines("{},{}," + str(not w).upper()),
    "its opposite": lambda w: "from\tto\tTwo-way?\n" + lines("{}\t{}\t" + ("yes" if w else "no")),
    "an arrow": lambda w: "from,direction,to\n" + lines("{}," + "<" * w + "->,{}"),
    "KONECT": lambda w: f"% {'a' * (not w)}sym unweighted\n% 4 4 4\n" + lines("{} {} "),
    "KONECT, times": lambda w: f"% {'a' * (not w)}sym positive\n" + lines("{}\t{} 3 1082040961"),
    "SNAP": lambda w: f"# {'Und' if w else 'D'}irected graph: a\n# From\tTo\n" + lines("{}\t{}"),
    "a setting": lambda w: f"// directed = {not w}\n" + lines("{} {}  // a link"),
    "a title": lambda w: f"Our {'un' * w}directed network\nsource,target\n" + lines("{},{}"),
    "JSON": lambda w: json.dumps(records(Type="Undirected" if w else "Directed")),
    "JSON, by column": lambda w: pd.DataFrame(records(directed=not w)).to_json(),
    "graphology": lambda w: json.dumps({"options": {"type": "un" * w + "directed"}, "edges": RING}),
    "GraphML": lambda w: graphml(Type="Undirected" if w else "Directed"),
}  # fmt: skip


@pytest.mark.parametrize("is_two_way", [False, True])
@pytest.mark.parametrize("name", STATED)
def test_a_stated_direction_is_followed(tmp_path, name, is_two_way):
    found = links(tmp_path, STATED[name](is_two_way))
    assert np.array_equal(found, TWO_WAY if is_two_way else ONE_WAY)


def test_each_edge_has_its_own_direction_and_a_type_may_mean_something_else(tmp_path):
    text = "Source,Target,Type\n1,2,Directed\n2,3,Directed\n3,1,\n3,4,Undirected\n"
    expected = [[0, 1], [1, 2], [2, 0], [2, 3], [3, 2]]
    assert np.argwhere(links(tmp_path, text)).tolist() == expected
    for text in ("from,to,type\n" + lines("{},{},fibre"), "# not undirected\n" + lines("{} {}")):
        assert np.array_equal(links(tmp_path, text), ONE_WAY)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("from,to,direction\n" + lines("{},{},back"), 'line 2: "direction" must be Directed or'),
        ("from,to,directed\n" + lines("{},{},maybe"), "true or false, not maybe"),
        ("from,to,directed,type\n" + lines("{},{},1,Undirected"), "both one-way and two-way"),
        ("% bip unweighted\n" + lines("{} {}"), "bipartite"),
        (lines("{} {} {{'type': 'Undirected'}}"), "line 1 is two-way by an attribute"),
    ],
)
def test_an_unclear_direction_is_refused(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize("labels", [None, list("abcd"), list("TFxw"), [0, 1, 2, 3]])
@pytest.mark.parametrize(
    "words", ["True/False", "TRUE/FALSE", "WAHR/FALSCH", "T/F", "yes/no", "x/", "1/NA", "1/-"]
)
def test_a_matrix_may_hold_truth_values_or_marks(tmp_path, words, labels):
    frame = pd.DataFrame(np.where(ONE_WAY, *words.split("/")), labels, labels)
    text = frame.to_csv(index=bool(labels), header=bool(labels))
    assert np.array_equal(links(tmp_path, text), ONE_WAY)


@pytest.mark.parametrize("comment", ["% a note, 1 2", "%note", "// 1 3", "/* 1 3 */", "# 1 3"])
def test_a_comment_may_stand_anywhere(tmp_path, comment):
    text = f"{comment}\n1 2\n2 3 % uplink\n{comment}\n3 4\n4 1\n{comment}\n"
    assert np.array_equal(links(tmp_path, text), ONE_WAY)
