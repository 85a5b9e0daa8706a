"""The formulas in plain NumPy, which the compiled kernels are tested against."""
