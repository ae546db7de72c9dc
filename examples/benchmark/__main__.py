"""The entry point of `python examples/benchmark` and `python -m benchmark`."""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    # NumPy and OpenMDAO read these on import, and every measuring process inherits them.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ.update(VECLIB_MAXIMUM_THREADS="1", OPENMDAO_USE_MPI="0", OPENMDAO_REPORTS="0")
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from benchmark.command import main

    main()
