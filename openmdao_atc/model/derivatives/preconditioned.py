"""A system's exact linear solve, where its own is only a preconditioner for a solver above it."""

from collections.abc import Callable

import numpy as np
from openmdao.core.system import System

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import Vector

# The relative residual at which the derivatives are as good as a direct solve's.
_ACCURACY = 1e-10
# A solve that takes more iterations counts as a failed analysis.
_ITERATIONS = 500
# The directions that are kept, since each takes two vectors of memory.
_KEPT = 30


def solve_exactly(system: System, mode: str, total: Callable[[float], float]) -> None:
    """By generalized conjugate residuals (Eisenstat, Elman and Schultz, 1983), in place.

    `total` sums over the system's ranks.
    """
    found, given = (system._doutputs, system._dresiduals)[:: 1 if mode == "fwd" else -1]
    scopes, wanted = system._get_matvec_scope(), given.asarray(copy=True)

    def dot(a: Vector, b: Vector) -> float:
        return total(float(a @ b))

    def preconditioned(residual: Vector) -> tuple[Vector, Vector]:
        """A direction, and the matrix times it."""
        system._dinputs.set_val(0.0)
        found.set_val(0.0)
        given.set_val(residual)
        system._solve_linear(mode, *scopes)
        direction = found.asarray(copy=True)
        system._dinputs.set_val(0.0)
        given.set_val(0.0)
        system._apply_linear(mode, *scopes)
        return direction, given.asarray(copy=True)

    solution, residual, enough = 0 * wanted, wanted, _ACCURACY**2 * dot(wanted, wanted)
    past: list[tuple[Vector, Vector]] = []
    for _ in range(_ITERATIONS):
        if dot(residual, residual) <= enough:
            found.set_val(solution)
            given.set_val(wanted)
            system._dinputs.set_val(0.0)
            return
        direction, product = preconditioned(residual)
        for earlier, its_product in past[-_KEPT:]:
            share = dot(product, its_product)
            direction, product = direction - share * earlier, product - share * its_product
        if not (norm := np.sqrt(dot(product, product))) > 0:
            break
        past = [*past[-_KEPT:], (direction / norm, product / norm)]
        length = dot(residual, past[-1][1])
        solution, residual = solution + length * past[-1][0], residual - length * past[-1][1]
    raise AnalysisFailure(f"the linear solve of '{system.pathname}' does not converge")
