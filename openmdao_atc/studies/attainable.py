"""`attainable`: from a constraint's name to its best value."""

import numpy as np

from openmdao_atc.coordination.attaining import Attained, capped, optimize
from openmdao_atc.coordination.loop import Settings
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.decomposition.selection import suggestion
from openmdao_atc.errors import SetupError
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.structure.description import variable_name
from openmdao_atc.nlp.check.tolerances import VIOLATION_ALLOWED
from openmdao_atc.protocol.outcome import Status
from openmdao_atc.studies.aside import aside
from openmdao_atc.verification.messages import listing


def rows_of(plan: Plan, name: str) -> list[int]:
    """The constraint's, or that of one of its entries."""
    constraints = plan.model.structure.constraints
    names, wholes = constraints.names, [variable_name(own) for own in constraints.names]
    rows = [k for k, own in enumerate(names) if name == own]
    if not (rows := rows or [k for k, own in enumerate(wholes) if name == own]):
        known = f"The constraints are {listing(wholes)}." if names else "The model has none."
        raise SetupError(
            f"attainable got '{name}', which is not a constraint.{suggestion(name, wholes)} {known}"
            + " An entry is named by its flat index in the variable."
            * (variable_name(name) in wholes)
            + " A team's own constraints are private." * bool(plan.private)
        )
    for k in (k for k in rows if np.isinf([constraints.lower[k], constraints.upper[k]]).all()):
        raise SetupError(
            f"the constraint '{names[k]}' has no limit, so no value is best. Give it one, or ask "
            "for other entries."
        )
    return rows


def best_value(plan: Plan, ranks: Ranks, settings: Settings, row: int) -> float:
    """That with the widest margin to the limits. Raises `RuntimeError` if none is verified."""
    structure = plan.model.structure
    rows, entry = structure.constraints, structure.constraints.entries[row]
    middle = (rows.lower[row] + rows.upper[row]) / 2
    if np.isinf(middle):
        signs = [float(np.sign(middle))]
    else:  # It is pushed toward the middle from one side, and if that finds nothing, the other.
        signs = [1.0, -1.0] if plan.model.values[entry] <= middle else [-1.0, 1.0]
    values, failures = [], list[Attained]()
    for sign in signs:
        limits = capped(rows, row, sign, middle)
        with aside(plan, settings):
            found = optimize(plan, ranks, settings, row, sign, limits)
        if found.verdict.status == Status.UNBOUNDED and np.isinf(middle):
            return float(middle)
        if found.verdict.status != Status.SUCCESS:
            failures.append(found)
            continue
        values.append(float(found.values[entry]))
        # With choices, a nearer value may lie just beyond the middle.
        is_met = abs(values[-1] - middle) <= VIOLATION_ALLOWED * settings.tol * abs(middle)
        if is_met or not plan.has_choices:
            break
    if values:
        return min(values, key=lambda value: abs(value - middle))
    verdict = min((own.verdict for own in failures), key=lambda v: v.status == Status.INFEASIBLE)
    cause = "The others can't be met even without it. " * (verdict.status == Status.INFEASIBLE)
    is_entry = sum(variable_name(name) == variable_name(rows.names[row]) for name in rows.names) > 1
    raise RuntimeError(
        f"attainable has no verified value for '{rows.names[row]}'. {cause}Its optimization ended "
        f"{verdict.status}. {verdict.message}"
        + " Its other entries must hold too. To find one limit for all, aggregate them."
        * is_entry
    )
