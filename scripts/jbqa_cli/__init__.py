"""The `jbqa` command."""

import os

# JBQA spreads its own work over the cores, and its matrices are small. Torch's and BLAS's threads
# would add little, and beside any other busy job they mostly wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
