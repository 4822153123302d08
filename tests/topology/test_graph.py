"""The families of graphs, their weights, and what makes a graph valid."""

import networkx as nx
import numpy as np
import pytest

from actc_torch import Topology
from actc_torch.topology import FAMILIES, make_topology
from tests.problems import DIRECTED


@pytest.mark.parametrize("family", [*FAMILIES, "auto"])
@pytest.mark.parametrize("agents", [1, 2, 3, 5, 12, 33])
def test_every_family_is_a_valid_graph(family, agents):
    topology = make_topology(family, agents)
    matrix, graph = topology.matrix, nx.DiGraph(topology.matrix)
    np.testing.assert_allclose(matrix.sum(0), 1)
    assert nx.is_strongly_connected(graph)
    assert topology.diameter == nx.diameter(graph)
    np.testing.assert_allclose(np.linalg.matrix_power(matrix, 2**15)[:, 0], topology.perron)
    magnitudes = np.sort(abs(np.linalg.eigvals(matrix)))
    assert topology.spectral_gap == pytest.approx(1 - magnitudes[:-1].max(initial=0), abs=1e-6)


def test_the_families_have_their_shapes():
    def receivers(name, agents, agent=0):
        return make_topology(name, agents).out_neighbours(agent)

    assert receivers("directed-ring", 5) == receivers("auto", 8) == [1]
    assert receivers("ring", 5) == [1, 4]
    assert receivers("exponential", 9) == receivers("auto", 9) == [1, 2, 4, 8]
    assert receivers("torus", 12) == [1, 3, 4, 8]
    assert receivers("star", 4) == receivers("complete", 4) == [1, 2, 3]
    assert receivers("star", 4, agent=2) == [0]
    first, again, other = (make_topology("random", 12, seed).matrix for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


def test_weight_rules():
    assert Topology.from_family("star", 4, rule="uniform").matrix[:, 1].tolist() == [0.5, 0.5, 0, 0]
    assert Topology.from_family("star", 4).matrix[:, 1].tolist() == [0.25, 0.75, 0, 0]
    target = np.array([0.4, 0.05, 0.25, 0.1, 0.2])
    np.testing.assert_allclose(Topology.from_family("ring", 5, perron=target).perron, target)
    with pytest.raises(ValueError, match="undirected"):
        Topology.from_family("directed-ring", 4, rule="metropolis")
    with pytest.raises(ValueError, match="4 positive"):
        Topology.from_family("ring", 4, perron=[1, 0, 0, 0])


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        ([[0.5, 0.2], [0.5, 0.4]], "Column 1 sums to 0.6"),
        (DIRECTED.T, "transpose"),
        ([[1.5, 0.5], [-0.5, 0.5]], "agent 1 to agent 0 is negative"),
        ([[1, 0.5], [0, 0.5]], "agent 1 cannot reach agent 0"),
        ([[0, 1], [1, 0]], "self-loop"),
        ([[np.nan]], "not finite"),
        ([[0.5, 0.5]], "square"),
        ([[1], [0.5, 0.5]], "real numbers"),
    ],
)
def test_validation_names_the_fault(matrix, words):
    with pytest.raises(ValueError, match=words):
        Topology(matrix)


def test_the_size_must_be_the_agent_count():
    with pytest.raises(ValueError, match="5 agents but the run has 4"):
        make_topology(Topology(DIRECTED), 4)
    with pytest.raises(ValueError, match="neither a file nor a family"):
        make_topology("rign", 4)


def test_losing_an_agent_renormalises_or_splits():
    np.testing.assert_allclose(
        Topology(DIRECTED).restricted_to([0, 1, 2]).matrix[:, 0], [5 / 6, 0, 1 / 6]
    )
    with pytest.raises(ValueError, match="cannot reach"):
        Topology(DIRECTED).restricted_to([0, 1, 2, 4])


def test_networkx_graphs():
    ring = make_topology("ring", 5).matrix
    np.testing.assert_allclose(Topology.from_networkx(nx.cycle_graph(5)).matrix, ring)
    np.testing.assert_allclose(Topology.from_networkx(nx.DiGraph(DIRECTED)).matrix, DIRECTED)
    assert Topology.from_networkx(nx.karate_club_graph(), weight=None).size == 34
    with pytest.raises(ValueError, match="Leave weights out"):
        Topology.from_networkx(nx.karate_club_graph())
    with pytest.raises(ValueError, match="cannot reach"):
        Topology.from_networkx(nx.union(nx.path_graph(2), nx.empty_graph([2])))
