"""Analysis of ACTC without running it: which settings are stable, and what error to expect.

zeta is the factor on each compressed message, beta is the rate of drift correction, and omega is a
compressor's relative squared error.

`systems.py` writes each recursion as a linear system, and `lyapunov.py` finds its steady-state
covariance. From these, `stability.py` computes the limit on zeta, and `rates.py` chooses zeta and
beta. `mixing.py` holds the resulting constants for one agent. `sufficient.py` has the paper's more
cautious bound. `prediction.py` predicts the error on a regression problem, and `allocation.py`
minimises that error over weights or bits.
"""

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
