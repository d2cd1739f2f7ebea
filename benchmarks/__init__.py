"""Benchmarks. Run one from the repository's root, as ``python -m benchmarks.NAME``."""

import os

# Every figure is for one thread. The libraries read these as they load.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"
