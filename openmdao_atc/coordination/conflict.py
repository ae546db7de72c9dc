"""Tell whether the elements can agree at all, and if not, what stands in the way."""

import numpy as np
import scipy.sparse as sp

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.numerics import qp
from openmdao_atc.numerics.arrays import Vector, excess, join, largest
from openmdao_atc.numerics.curvature import Hessian
from openmdao_atc.numerics.local import Domain, Sample
from openmdao_atc.numerics.network import Network

# How far, in scaled variables, the linear models may reach for a feasible point.
_REACH = 100.0
# Most names listed of each kind.
_LISTED = 8


def find_conflict(
    plan: Plan,
    network: Network,
    domains: list[Domain],
    samples: list[Sample],
    free: Vector,
    tol: float,
    at_rest: bool,
) -> str | None:
    """Describe what conflicts, if no step of any length satisfies the linearized problem.

    For convex constraints that proves infeasibility. For others it holds only near this point.
    """
    rows = qp.linearize(network, domains, samples, free)
    x = join(sample.x for sample in samples)
    reach = _REACH * np.maximum(1.0, np.abs(x))
    bounds = qp.step_bounds(network, domains, samples, free, reach)
    now = float(np.abs(excess(rows.values, rows.lower, rows.upper)).sum())
    size = rows.matrix.shape[1]
    # A trace of curvature keeps rows that are merely slack out of the proof.
    solution = qp.Program(np.zeros(size), rows, bounds, 1.0).solve(
        Hessian.of(sp.eye(size) * 1e-6 * now)
    )
    # The QP may shift what is unmet to a row of another scale. A run that still moves needs
    # more proof than that, since its linear models will change.
    telling = max((1e-4 if at_rest else 0.1) * now, tol)
    if solution is None or np.abs(solution.unmet).sum() < telling:
        return None

    structure, layout = plan.model.structure, plan.layout
    in_proof = np.abs(solution.multipliers) > 1e-3 * largest(solution.multipliers)
    proving = network.responses[in_proof[: network.rows]]
    entries, spanned = plan.linkage.entries[proving], plan.linkage.constraints[proving]
    links = [f"'{structure.label(entry)}'" for entry in entries[spanned < 0]]
    constraints = [f"'{structure.constraints.names[row]}'" for row in spanned[spanned >= 0]]
    local = [
        f"{name} in element '{element.name}'"
        for element, analysis in zip(layout.elements, plan.analyses)
        for name in [
            *(f"'{structure.constraints.names[row]}'" for row in element.constraints),
            *(f"the residual of '{structure.label(state)}'" for state in analysis.states),
        ]
    ]
    constraints += [name for name, used in zip(local, in_proof[network.rows :]) if used]
    variables = join((analysis.variables for analysis in plan.analyses), int)
    pressed = np.abs(solution.multipliers @ rows.matrix)[: x.size] > 1e-3
    ends = x + solution.step[: x.size]
    lower, upper = join(d.lower for d in domains), join(d.upper for d in domains)
    if (pressed & (np.minimum(ends - lower, upper - ends) > 1e-5 * reach)).any():
        return None  # No bound holds the step, so a longer one might do.
    limits = [
        f"'{structure.label(entry)}'"
        for entry in variables[pressed & structure.is_design[variables]]
    ]

    parts = [f"the constraints {_listing(constraints)}"] if constraints else []
    parts += [f"the bounds of {_listing(limits)}"] if limits else []
    agreement = f" while the elements agree on {_listing(links)}" if links else ""
    return (
        f"No design near this one meets {' and '.join(parts) or 'all the constraints'}{agreement}. "
        "Relax one of them, or start elsewhere if you know of a feasible design."
    )


def _listing(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
