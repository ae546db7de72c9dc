"""Limits that no design variable moves. They can be judged before the first round."""

import numpy as np

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.elements.terms import Terms
from openmdao_atc.model.structure.description import Rows
from openmdao_atc.nlp.check.evidence import unmoved
from openmdao_atc.numerics.arrays import Vector, signed_violation

# A smaller relative violation may be rounding, however fine `tol` is.
_ROUNDING = 1e-13


def fixed_violations(constraints: Rows, terms: Terms) -> Vector:
    """Per constraint, its relative violation if nothing moves it, and otherwise zero."""
    is_fixed, values = np.diff(terms.matrix.indptr)[1:] == 0, terms.constants[1:]
    return (
        is_fixed
        * np.abs(signed_violation(values, constraints.lower, constraints.upper))
        / unmoved(values)
    )


def fixed_conflict(plan: Plan, terms: Terms, tol: float) -> str:
    """A message that names those which are violated, in the open or in a team. Empty if none is."""
    constraints, allowed = plan.model.structure.constraints, max(tol, _ROUNDING)
    violated = np.flatnonzero(fixed_violations(constraints, terms) > allowed)
    if violated.size:
        names = ", ".join(repr(constraints.names[k]) for k in violated)
        return (
            f"No design variable moves the violated constraint {names}. Correct its bounds or its "
            "inputs, or remove it. driver.attainable(name) gives its value."
        )
    return next(filter(None, (team.fixed_conflict(allowed) for team in plan.teams.values())), "")
