"""The smallest problem with a target that cannot be met."""

import openmdao.api as om

from ._formulas import add_element, add_variable
from .case import Case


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
