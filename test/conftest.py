import os

import pytest

# Small matrices only slow down under threads, and parallel test workers would fight over them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OPENMDAO_USE_MPI", "0")
# MPICH's waiting ranks spin, and starve the others where there are more processes than cores.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")


@pytest.fixture(autouse=True)
def _in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENMDAO_REPORTS", "0")


@pytest.fixture(autouse=True)
def _same_draws_in_any_order(monkeypatch):
    """OpenMDAO's genetic drivers and its coloring draw from NumPy's global generator."""
    import numpy as np  # After the limits on threads above, which it reads as it loads.

    np.random.seed(0)  # noqa: NPY002
    monkeypatch.setenv("SimpleGADriver_seed", "0")
    monkeypatch.setenv("DifferentialEvolutionDriver_seed", "0")
