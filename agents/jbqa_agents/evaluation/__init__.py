"""Scoring policies against solvers, and reporting it."""
