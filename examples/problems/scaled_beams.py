"""The three beams and two rods in units of order one, for runs with `normalize=False`.

Beam diameters and deflections are in cm, rod diameters in mm, and forces in 100 N. The diameters'
units are those in which Tosserams et al. (2006) measure the error. The others are our choice.
"""

from collections.abc import Mapping
from functools import partial

import openmdao.api as om

from ._formulas import add_element, add_variable
from .case import Case
from .machine_design import _DENSITY, _MAX_DEFLECTION, _MAX_SHEAR, _MAX_STRESS, _MODULUS

_TIP_FORCES = {1: "100 * (10 - F2)", 2: "100 * (F2 - F3)", 3: "100 * F3"}
_OPTIMUM = 7.001609988
_DESIGN = {"d1": 3.4623962, "d2": 3.4794619, "d3": 2.9389435, "r1": 4.5557685, "r2": 2.7879160}


def _mass(i: int) -> dict[str, str]:
    rod = f" + (r{i} / 1000)**2" if i < 3 else ""
    return {f"mass{i}": f"{_DENSITY} * pi / 4 * ((d{i} / 100)**2{rod})"}


def _mechanics(i: int) -> dict[str, str]:
    force, diameter = _TIP_FORCES[i], f"(d{i} / 100)"
    formulas = {
        f"deflection{i}": f"6400 * {force} / (3 * pi * {_MODULUS} * {diameter}**4)",
        f"bending{i}": f"32 * {force} / (pi * {diameter}**3 * {_MAX_STRESS}) - 1",
        f"shear{i}": f"{force} / {_MAX_SHEAR} - 1",
    }
    if i == 1:
        formulas["sag"] = f"deflection1 / {100 * _MAX_DEFLECTION} - 1"
    if i < 3:
        stress = f"400 * F{i + 1} / (pi * (r{i} / 1000)**2)"
        formulas[f"tension{i}"] = f"{stress} / {_MAX_STRESS} - 1"
        formulas[f"gap{i}"] = f"deflection{i} - deflection{i + 1} - 100 * {stress} / {_MODULUS}"
    return formulas


def _build(elements: Mapping[str, Mapping[str, str]]) -> om.Problem:
    prob = om.Problem(reports=False)
    model = prob.model
    for element, formulas in elements.items():
        add_element(model, element, [f"{name} = {text}" for name, text in formulas.items()])
        for name in formulas:
            if name.startswith("mass"):
                model.add_objective(name)
            elif name.startswith("gap"):
                model.add_constraint(name, equals=0.0)
            elif not name.startswith("deflection"):
                model.add_constraint(name, upper=0.0)
    for name, start in {"d1": 3.5, "d2": 3.5, "d3": 3.0, "r1": 3.0, "r2": 3.0}.items():
        add_variable(model, name, start, lower=0.1, upper=6.0)
    for name, start in {"F2": 5.0, "F3": 2.5}.items():
        add_variable(model, name, start, lower=0.01, upper=9.99)
    return prob


def beams_scaled() -> Case:
    """One beam per level, each with its own mass: example 4 of Tosserams et al. (2006)."""
    elements = {f"beam{i}": _mass(i) | _mechanics(i) for i in (3, 2, 1)}
    return Case(
        name="beams_scaled",
        build=partial(_build, elements),
        subsystems=list(elements),
        optimum=_OPTIMUM,
        hierarchy={"beam1": ["beam2"], "beam2": ["beam3"]},
        design=_DESIGN,
    )


def beams_two_level() -> Case:
    """The parent has the whole mass and the first beam, and the child the other two beams.

    This is a reconstruction: Wang (2012) doesn't print the split behind Table 4.3.
    """
    elements = {
        "lower": _mechanics(3) | _mechanics(2),
        "top": _mass(1) | _mass(2) | _mass(3) | _mechanics(1),
    }
    return Case(
        name="beams_two_level",
        build=partial(_build, elements),
        subsystems=list(elements),
        optimum=_OPTIMUM,
        hierarchy={"top": ["lower"]},
        design=_DESIGN,
    )
