"""The problems of Michalek and Papalambros (2004), whose targets cannot be met."""

from collections.abc import Mapping, Sequence
from functools import partial

import openmdao.api as om

from ._formulas import add_element, add_variable
from .case import Case
from .geometric_programs import _DESIGN, _FUNCTIONS, _OPTIMUM, _START, _by_name

# The geometric program's equalities, each solved for the variable that it defines.
_RESPONSES = {
    "z1": "(z3**2 + 1 / z4**2 + z5**2)**0.5",
    "z2": "(z5**2 + z6**2 + z7**2)**0.5",
    "z3": "(z8**2 + 1 / z9**2 + 1 / z10**2 + z11**2)**0.5",
    "z6": "(z11**2 + z12**2 + z13**2 + z14**2)**0.5",
}
_LOWER = {"lower_left": ("z3", "g3", "g4"), "lower_right": ("z6", "g5", "g6")}
_TWO_LEVELS = {**_LOWER, "top": ("z1", "z2", "g1", "g2", "f")}
_THREE_LEVELS = {**_LOWER, "left": ("z1", "g1"), "right": ("z2", "g2"), "top": ("f",)}


def _build() -> om.Problem:
    prob = om.Problem(reports=False)
    model = prob.model
    add_element(model, "top", ["f = z**2"])
    add_element(model, "bottom", ["g = 1 - z"])
    add_variable(model, "z", 2.0)
    model.add_objective("f")
    model.add_constraint("g", upper=0.0)
    return prob


def michalek_toy() -> Case:
    """The parent minimizes z**2 and the child needs z >= 1 (Michalek and Papalambros, 2004).

    A quadratic penalty of fixed weight w leaves the two 1 / (1 + w**2) apart.
    """
    return Case(
        name="michalek_toy",
        build=_build,
        subsystems=["top", "bottom"],
        optimum=1.0,
        hierarchy={"top": ["bottom"]},
        design={"z": 1.0},
    )


def _build_responses(
    elements: Mapping[str, Sequence[str]], objective: str, fixed: Mapping[str, float]
) -> om.Problem:
    prob = om.Problem(reports=False)
    model = prob.model
    functions = _FUNCTIONS | _RESPONSES | {"f": objective}
    for element, outputs in elements.items():
        add_element(model, element, [f"{name} = {functions[name]}" for name in outputs])
    for name, start in _by_name(_START).items():
        if name in fixed:
            model.set_input_defaults(name, fixed[name])
        elif name not in _RESPONSES:
            add_variable(model, name, start, lower=0.1, upper=10.0)
    for i in range(1, 7):
        model.add_constraint(f"g{i}", upper=0.0)
    model.add_objective("f")
    return prob


def michalek_two_level() -> Case:
    """The geometric program in three elements, with z1, z2, z3 and z6 computed as responses."""
    return Case(
        name="michalek_two_level",
        build=partial(_build_responses, _TWO_LEVELS, "z1**2 + z2**2", {}),
        subsystems=list(_TWO_LEVELS),
        optimum=_OPTIMUM,
        hierarchy={"top": list(_LOWER)},
        design=_by_name(_DESIGN),
    )


def michalek_three_level() -> Case:
    """The same in five elements, with z11 fixed at 1.30.

    The top element's response is z1**2 + z2**2 and its target is zero, so it minimizes the
    square of that sum.
    """
    return Case(
        name="michalek_three_level",
        build=partial(_build_responses, _THREE_LEVELS, "(z1**2 + z2**2)**2", {"z11": 1.3}),
        subsystems=list(_THREE_LEVELS),
        optimum=309.3645481,
        hierarchy={"top": ["left", "right"], "left": ["lower_left"], "right": ["lower_right"]},
        objective_size=100.0,
    )
