"""What an element is asked to solve."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.numerics.arrays import Matrix, Vector
from openmdao_atc.numerics.coupling import Coupling
from openmdao_atc.numerics.network import Pull


@dataclass(frozen=True)
class Request:
    """One relaxed subproblem: minimize `objective + pull(slots) + coupling(slots)`."""

    start: Vector
    pull: Pull
    coupling: Coupling | None = None
    #: An estimate of the Hessian of the element's Lagrangian, without the pull.
    curvature: Matrix | None = None
    #: How far the solution is likely to lie from `start`, and how far it may.
    reach: float = 1.0
    move_limit: Vector | float = np.inf
    #: A gain in the relaxed objective that isn't worth another iteration. 0 solves it fully.
    negligible: float = 0.0
    iterations: int = 100
