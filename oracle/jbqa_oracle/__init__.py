"""Solvers for the JBQA problem: the paper's FMP, stronger oracles, and the paper's baselines."""

from jbqa_oracle.expert import Expert
from jbqa_oracle.fmp import FMPSettings
from jbqa_oracle.methods import METHODS, register_solver, solve, solve_many
from jbqa_oracle.own_solvers import MethodError
from jbqa_oracle.solution import Solution, Trace
from jbqa_oracle.tracking.rules import TRACKING_RULES, TrackingRule

__all__ = [
    "METHODS",
    "TRACKING_RULES",
    "Expert",
    "FMPSettings",
    "MethodError",
    "Solution",
    "Trace",
    "TrackingRule",
    "register_solver",
    "solve",
    "solve_many",
]
