"""Solvers for the JBQA problem: the paper's FMP, stronger oracles, and the paper's baselines."""

from jbqa_oracle.expert import Expert
from jbqa_oracle.fmp import FMPSettings
from jbqa_oracle.methods import METHODS, solve, solve_many
from jbqa_oracle.solution import Solution, Trace

__all__ = ["METHODS", "Expert", "FMPSettings", "Solution", "Trace", "solve", "solve_many"]
