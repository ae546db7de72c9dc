"""Refuse a method that doesn't fit the driver or the plan, and name those that do."""

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.errors import SetupError
from openmdao_atc.methods import _BY_NAME, Method
from openmdao_atc.methods.schedules import ASYNCHRONOUS


def require_fit(chosen: Method, plan: Plan, driver: str) -> None:
    """`driver` is the public class's name."""
    gradient_free = [name for name, s in plan.solvers.items() if not s.abilities.gradients]

    def objection(candidate: Method) -> str | None:
        if driver not in candidate.drivers:
            return f"it is for {' and '.join(candidate.drivers)}"
        if candidate._opens_elements and plan.private:
            return f"it moves the elements' variables, and '{plan.private[0]}' is private"
        if candidate._opens_elements and gradient_free:
            return f"it needs gradients, and the subdriver of '{gradient_free[0]}' takes none"
        return candidate._objection(plan.linkage.network)

    if chosen.schedule == ASYNCHRONOUS:
        for element in (e for e in plan.layout.elements if len(e.sequence.ranks) > 1):
            raise SetupError(
                f"element '{element.name}' runs on several ranks, which must keep in step, so "
                "the method can't be asynchronous. Switch that off."
            )
    if reason := objection(chosen):
        fitting = [repr(name) for name, kind in _BY_NAME.items() if not objection(kind())]
        raise SetupError(
            f"the method '{chosen.name}' doesn't fit: {reason}. "
            f"The methods that do are {', '.join(fitting)}."
        )
