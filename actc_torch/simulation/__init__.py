"""Many agents and Monte Carlo runs in one process."""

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
