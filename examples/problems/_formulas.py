"""Models written as one formula per output."""

from collections.abc import Iterable
from typing import Any

import openmdao.api as om


def add_element(parent: om.Group, name: str, formulas: Iterable[str]) -> om.Group:
    """Add a group with one component for each ``"output = expression"``, promoting everything."""
    element = parent.add_subsystem(name, om.Group(), promotes=["*"])
    for formula in formulas:
        output = formula.partition("=")[0].strip()
        element.add_subsystem(f"{output}_comp", om.ExecComp(formula), promotes=["*"])
    return element


def add_variable(model: om.Group, name: str, start: float, **options: Any) -> None:
    """Make a promoted input a design variable; the options go to ``add_design_var``."""
    model.set_input_defaults(name, float(start))
    model.add_design_var(name, **options)
