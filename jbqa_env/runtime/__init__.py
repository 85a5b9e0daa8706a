"""How compiled code is built, cached and run. No other folder imports Numba or llvmlite."""
