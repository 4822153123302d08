"""Stability and prediction."""

from .allocation import PerronPlan, optimal_perron, split_bits
from .prediction import (
    RegressionStatistics,
    convergence_rate,
    gaussian_omega,
    learning_curve,
    steady_state,
)
from .rates import Rates, auto_rates, max_beta
from .stability import auto_zeta, loop_gain, max_zeta
from .sufficient import PaperBound, gamma, paper_bound

__all__ = [
    "PaperBound",
    "PerronPlan",
    "Rates",
    "RegressionStatistics",
    "auto_rates",
    "auto_zeta",
    "convergence_rate",
    "gamma",
    "gaussian_omega",
    "learning_curve",
    "loop_gain",
    "max_beta",
    "max_zeta",
    "optimal_perron",
    "paper_bound",
    "split_bits",
    "steady_state",
]
