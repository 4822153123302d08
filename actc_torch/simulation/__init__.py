"""A NumPy simulator that runs many agents, and many Monte Carlo runs, in one process.

`problems.py` defines what the agents learn, and `strategies.py` the algorithms that they run.
`network.py` gives an algorithm its gradients, compression and averaging. `simulator.py` has the
loop, and `results.py` holds and exports the learning curves.
"""

from .problems import CustomProblem, Problem, Regression
from .results import Result, Results, decibels
from .simulator import compare, simulate
from .strategies import ACTC, ATC, ChocoSGD, DualSGD, ErrorFeedback, NonCooperative, Strategy

__all__ = [
    "ACTC",
    "ATC",
    "ChocoSGD",
    "CustomProblem",
    "DualSGD",
    "ErrorFeedback",
    "NonCooperative",
    "Problem",
    "Regression",
    "Result",
    "Results",
    "Strategy",
    "compare",
    "decibels",
    "simulate",
]
