"""What an inner driver can be trusted with, read from its public options and `supports`."""

from dataclasses import dataclass

import openmdao.api as om
from openmdao.core.driver import Driver

_ROW_BY_ROW = ("trust-constr", "COBYQA", "shgo", "differential_evolution")
_GLOBAL = ("basinhopping", "shgo", "differential_evolution", "dual_annealing")


@dataclass(frozen=True)
class Abilities:
    gradients: bool = True
    inequalities: bool = True
    equalities: bool = True
    #: It reads only one row of a vector constraint, so each row is declared alone.
    row_by_row: bool = False
    #: It samples all that lies within the bounds, so every variable needs finite ones.
    searches_box: bool = False

    @classmethod
    def of(cls, driver: Driver) -> "Abilities":
        """Valid once the driver's problem has had its final setup."""
        supports = driver.supports
        # A driver that only penalizes constraints would trade them for objective.
        strict = "penalty_parameter" not in driver.options
        optimizer = (
            driver.options["optimizer"] if isinstance(driver, om.ScipyOptimizeDriver) else ""
        )
        return cls(
            gradients=supports["gradients"],
            inequalities=strict and supports["inequality_constraints"],
            equalities=strict and supports["equality_constraints"],
            row_by_row=optimizer in _ROW_BY_ROW,
            searches_box=optimizer in _GLOBAL or not (optimizer or supports["gradients"]),
        )
