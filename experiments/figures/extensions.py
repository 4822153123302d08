"""Beyond the paper: tracking a minimiser that moves, and splitting a bit budget."""

import numpy as np

from actc_torch import Topology, theory
from actc_torch.simulation import ACTC

from .setting import (
    GRAPH,
    MU,
    PROBLEM,
    ZETA,
    Finding,
    db,
    draw_with_predictions,
    new_figure,
    rate_spec,
)


def tracking(effort):
    jump, spec = effort.iterations(6000) // 2, rate_spec(2)
    strategies = {
        "constant step": ACTC(MU, spec, ZETA),
        "decaying step": ACTC(lambda i: 4 * MU / (1 + i / 120), spec, ZETA),
    }
    results = effort.compare(PROBLEM.drifting(jump_at=jump), strategies, GRAPH, 6000)
    figure, axes = new_figure()
    results.plot(axes)
    rows = [
        [name, db(result.msd[jump * 9 // 10 : jump]), db(result.steady_state(0.05))]
        for name, result in results.items()
    ]
    return Finding(figure, ["ACTC, r = 2", "before the jump, dB", "at the end, dB"], rows)


def bit_budget(effort):
    perron = np.array([8, 4, 1, 1, 1, 1, 1, 1, 1, 1]) / 20
    graph, total = Topology.from_adjacency(GRAPH.matrix, perron=perron), 30
    specs = theory.split_bits(graph, PROBLEM.statistics, MU, ZETA, total)
    bits = " ".join(spec.partition(":")[2] for spec in specs)
    strategies = {
        "3 bits each": ACTC(MU, rate_spec(2), ZETA),
        f"bits {bits}": ACTC(MU, specs, ZETA),
    }
    results = effort.compare(PROBLEM, strategies, graph, 3000)
    figure, axes = new_figure()
    rows = draw_with_predictions(axes, results, strategies, PROBLEM, graph)
    return Finding(figure, ["split", "simulated, dB", "predicted, dB"], rows)
