"""Simulate strategies on the paper's regression problem, in one process."""

import argparse
import sys
from pathlib import Path

import numpy as np

from .. import simulation, theory
from .._utils.extras import require
from ..compression import per_agent
from ..options import Options
from ..simulation import Regression, decibels
from ..topology import make_topology
from ..topology.graph import is_family
from . import shared
from .output import move_aside
from .shared import positive, positive_int

_STRATEGIES = (
    "actc",
    "error-feedback",
    "fresh-mixing",
    "residual-feedback",
    "atc",
    "non-cooperative",
    "choco-sgd",
    "dual-sgd",
)
_PROBLEMS = {
    "regression": Regression.random,
    "unidentifiable": Regression.unidentifiable,
    "drift": Regression.random,
    "skewed": Regression.skewed,
}
_MAX_PREDICTION_WORK = 2e11  # floating-point operations


def _step_sizes(text: str) -> np.ndarray:
    return np.array([positive(part) for part in text.split(",")]).squeeze()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--strategy", nargs="+", choices=_STRATEGIES, default=["actc", "atc"], metavar="NAME",
        help=f"any of {', '.join(_STRATEGIES)} (default actc atc)")  # fmt: skip
    add("--problem", choices=_PROBLEMS, default="regression")
    add("--agents", type=positive_int, metavar="N", help="(default 10, or the file's)")
    add("--dimension", type=positive_int, default=50, metavar="M", help="(default 50)")
    names = "topology", "compressor", "zeta", "drift_correction", "beta", "seed"
    shared.add_options(parser, *names, compressor="qsgd-l2:3")
    add("--mu", type=_step_sizes, help="ACTC's step size, or one per agent; the other strategies "
        "get mu * zeta, for an equal rate (default 0.001 / zeta)")  # fmt: skip
    add("--gamma", type=positive, default=0.1, help="of choco-sgd (default 0.1)")
    add("--theta", type=positive, default=1.0, help="of dual-sgd (default 1)")
    add("--drift", type=positive, default=1e-3, help="per iteration, with --problem drift")
    add("--iterations", type=positive_int, default=3000, metavar="N", help="(default 3000)")
    add("--runs", type=positive_int, default=100, metavar="N", help="(default 100)")
    add("--out", type=Path, default=Path("runs/simulation"), help="(default %(default)s)")


def run(arguments: argparse.Namespace) -> int:
    require("matplotlib", "plot")  # now, not after the work is done
    options = Options(**shared.given_options(arguments))
    agents = arguments.agents or (10 if is_family(options.topology) else None)
    topology = make_topology(options.topology, agents, options.seed)
    problem = _PROBLEMS[arguments.problem](topology.size, arguments.dimension, options.seed)
    if arguments.problem == "drift":
        problem = problem.drifting(arguments.drift)
    spec = options.compressor
    omega = [c.typical_omega(arguments.dimension) for c in per_agent(spec, topology.size)]
    zeta, beta = options.rates(topology, omega)
    own_beta = options.beta if options.drift_correction else 0.0  # "auto" differs by strategy
    mu = 1e-3 / zeta if arguments.mu is None else arguments.mu
    strategies = {
        "actc": simulation.ACTC(mu, spec, zeta, beta),
        "error-feedback": simulation.ErrorFeedback(mu * zeta, spec, beta=own_beta),
        "fresh-mixing": simulation.ErrorFeedback(mu * zeta, spec, "auto", own_beta, "fresh"),
        "residual-feedback": simulation.ErrorFeedback(
            mu * zeta, spec, "auto", own_beta, "residual"
        ),
        "atc": simulation.ATC(mu * zeta),
        "non-cooperative": simulation.NonCooperative(mu * zeta),
        "choco-sgd": simulation.ChocoSGD(mu * zeta, spec, arguments.gamma),
        "dual-sgd": simulation.DualSGD(mu * zeta, spec, arguments.theta),
    }
    arguments.out.mkdir(parents=True, exist_ok=True)
    results = simulation.compare(
        problem, {name: strategies[name] for name in arguments.strategy}, topology,
        iterations=arguments.iterations, runs=arguments.runs, seed=options.seed, progress=True,
    )  # fmt: skip
    figure, notes = results.plot(), {}
    work = 8 * topology.size**3 * arguments.dimension * arguments.iterations
    is_plain = not (problem.drift or beta) and problem.skew is None
    predictable = is_plain and "actc" in results and not results["actc"].diverged
    if predictable and work < _MAX_PREDICTION_WORK:
        setting = topology, problem.statistics, mu, zeta, spec
        curve = theory.learning_curve(*setting, arguments.iterations).mean(1)
        figure.axes[0].plot(decibels(curve), "k--", linewidth=1, label="actc, predicted")
        figure.axes[0].legend(fontsize="small")
        notes["actc"] = f"; predicted limit {decibels(theory.steady_state(*setting).mean()):.2f} dB"
    if aside := move_aside(arguments.out, ["msd.csv", "msd.png"]):
        print(f"Moved the earlier results to {aside}", file=sys.stderr)
    figure.savefig(arguments.out / "msd.png", dpi=120)
    results.to_csv(arguments.out / "msd.csv")
    results.to_tensorboard(arguments.out / "tensorboard")

    rates = f"zeta {zeta:g}, beta {beta:g}" if beta else f"zeta {zeta:g}"
    print(f"{topology.family or 'custom'} graph, {topology.size} agents, {rates}")
    for name, result in results.items():
        outcome = f"{result.steady_state_db:.2f} dB over the last quarter"
        outcome += f", {result.bits.mean() / 1e3:,.0f} kbit per edge{notes.get(name, '')}"
        if result.diverged:
            outcome = (
                f"diverged at iteration {result.diverged_at}; lower its step size or its mixing"
            )
        print(f"{name:<16} {outcome}")
    print(f"Wrote msd.csv, msd.png and tensorboard/ to {arguments.out}")
    return 0
