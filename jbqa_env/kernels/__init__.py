"""Compiled code. Each formula here has a NumPy twin, and a test that ties the two.

Kernels trust their input: whoever calls one has validated shapes, ranges and finiteness.
"""
