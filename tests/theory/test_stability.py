"""zeta's limit, against the exact second moments and against simulated agents."""

import numpy as np
import pytest
from scipy.fft import dct, idct

from actc_torch import Topology
from actc_torch.theory import auto_zeta, loop_gain, max_zeta
from actc_torch.topology import make_topology
from tests.problems import DIRECTED

GRAPHS = {
    "directed-ring": make_topology("directed-ring", 4),
    "directed": Topology(DIRECTED),
    "ring": make_topology("ring", 6),
    "star": make_topology("star", 5),
}
VARIANTS = [
    {},
    {"overlap": True},
    {"error_feedback": True},
    {"overlap": True, "error_feedback": True},
]


def simulated_growth(topology, zeta, kept, overlap=False, error_feedback=False):
    """How much the disagreement grows under random sparsification, with no gradient."""
    generator = np.random.default_rng(0)
    mix = topology.matrix.T - np.eye(topology.size)
    x = generator.normal(size=(topology.size, 512))
    public, late, start = x.copy(), mix @ x, np.square(mix @ x).sum()

    def compress(values):
        # After a rotation, the noise is spread over all coordinates, so that a finite sample shows
        # the second moment. Without one, rare coordinates would carry all of it.
        signs = generator.choice([-1, 1], values.shape)
        sparse = dct(signs * values, norm="ortho") * (generator.random(values.shape) < kept) / kept
        return signs * idct(sparse, norm="ortho")

    for _ in range(120):
        if error_feedback:
            public += kept * compress(x - public)
            x += zeta * (late if overlap else mix @ public)
            late = mix @ public
        else:
            now = mix @ x
            x, late = x + zeta * compress(late if overlap else now), now
    return np.square(mix @ x).sum() / start


def exact_growth(topology, zeta, omega, overlap=False, error_feedback=False):
    """Per round, of the full second-moment matrix, written straight from the recursion."""
    n = topology.size
    mix, one, zero = topology.matrix.T - np.eye(n), np.eye(n), np.zeros((n, n))
    if error_feedback:  # the state is (x, h)
        rate = np.diag(1 / (1 + omega * np.ones(n)))
        new_h, pull = np.block([[rate, one - rate]]), 0 if overlap else zeta
        used_h = np.block([[zero, one]]) if overlap else new_h
        step = np.vstack([np.block([[one, zero]]) + zeta * mix @ used_h, new_h])
        noise, sent = np.vstack([pull * mix @ rate, rate]), np.block([[one, -one]])
    else:  # the state is (q, the previous q)
        sent = np.block([[zero, mix]] if overlap else [[mix, zero]])
        step = np.vstack([np.block([[one, zero]]) + zeta * sent, np.block([[one, zero]])])
        noise = np.vstack([zeta * one, zero])
    centre = np.eye(2 * n) - 1 / (2 * n)
    operator = np.kron(centre @ step, centre @ step)
    for k, each in enumerate(omega * np.ones(n)):
        path = np.outer(centre @ noise[:, k], sent[k])
        operator += each * np.kron(path, path)
    return abs(np.linalg.eigvals(operator)).max()


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_the_limit_is_where_second_moments_start_to_grow(graph, variant):
    topology = GRAPHS[graph]
    for omega in (4.0, np.linspace(9, 0, topology.size)):
        limit = max_zeta(topology, omega, **variant)
        assert exact_growth(topology, 0.99 * limit, omega, **variant) < 1
        assert exact_growth(topology, 1.01 * limit, omega, **variant) > 1


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_simulated_agents_agree_below_the_limit_and_diverge_above(graph, variant):
    topology, kept = GRAPHS[graph], 0.25
    limit = max_zeta(topology, 1 / kept - 1, **variant)
    assert simulated_growth(topology, 0.8 * limit, kept, **variant) < 0.1
    assert simulated_growth(topology, 1.25 * limit, kept, **variant) > 10


def test_the_circulant_closed_form():
    topology, zeta, omega = make_topology("exponential", 12), 0.3, 1.7
    values = topology.eigenvalues[1:]
    terms = abs(values - 1) ** 2 / (1 - abs(1 + zeta * (values - 1)) ** 2)
    assert loop_gain(topology, omega, zeta) == pytest.approx(zeta**2 * omega * terms.sum() / 12)


@pytest.mark.parametrize("graph", [*GRAPHS.values(), make_topology("random", 256)], ids=repr)
def test_auto_zeta_has_a_gain_of_one_half(graph):
    assert 0.49 < loop_gain(graph, 4.0, auto_zeta(graph, 4.0)) <= 0.501
    assert auto_zeta(graph, 0.05) == auto_zeta(graph, 0.0) == 1


@pytest.mark.parametrize("graph", GRAPHS)
def test_with_overlap_even_lossless_agents_need_damping(graph):
    topology = GRAPHS[graph]
    limit, chosen = max_zeta(topology, 0, overlap=True), auto_zeta(topology, 0, overlap=True)
    rates = [exact_growth(topology, z, 0.0, overlap=True) for z in (chosen, 0.999 * limit)]
    assert rates[0] < 0.98 < 0.99 < rates[1] < 1


def test_bad_omega():
    with pytest.raises(ValueError, match="omega"):
        max_zeta(GRAPHS["ring"], [1.0, 2.0])
