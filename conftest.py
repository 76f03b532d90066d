"""Settings that must precede the import of NumPy."""

import os

# The tests run in several processes, whose threads would compete for the cores.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
