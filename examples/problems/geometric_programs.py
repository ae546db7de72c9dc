"""The geometric program of Kim (2001), in the forms that later papers use."""

from collections.abc import Mapping, Sequence
from functools import partial

import openmdao.api as om

from ._formulas import add_element, add_variable
from .case import Case

_FUNCTIONS = {
    "f1": "z1**2",
    "f2": "z2**2",
    "g1": "(1 / z3**2 + z4**2) / z5**2 - 1",
    "g2": "(z5**2 + 1 / z6**2) / z7**2 - 1",
    "g3": "(z8**2 + z9**2) / z11**2 - 1",
    "g4": "(1 / z8**2 + z10**2) / z11**2 - 1",
    "g5": "(z11**2 + 1 / z12**2) / z13**2 - 1",
    "g6": "(z11**2 + z12**2) / z14**2 - 1",
    "h1": "(z3**2 + 1 / z4**2 + z5**2) / z1**2 - 1",
    "h2": "(z5**2 + z6**2 + z7**2) / z2**2 - 1",
    "h3": "(z8**2 + 1 / z9**2 + 1 / z10**2 + z11**2) / z3**2 - 1",
    "h4": "(z11**2 + z12**2 + z13**2 + z14**2) / z6**2 - 1",
}
_ATTAINABLE = _FUNCTIONS | {"f1": "(z1 - 2.9)**2", "f2": "(z2 - 3.1)**2"}

# The constraints form two branches: z1 over z3 on the left, and z2 over z6 on the right.
_LEFT, _LOWER_LEFT = ("g1", "h1"), ("g3", "g4", "h3")
_RIGHT, _LOWER_RIGHT = ("g2", "h2"), ("g5", "g6", "h4")
_HALVES = {"left": ("f1", *_LEFT), "right": ("f2", *_RIGHT)}
_LOWER = {"lower_left": _LOWER_LEFT, "lower_right": _LOWER_RIGHT}

_SPLITS: dict[int, Mapping[str, Sequence[str]]] = {
    1: {"top": ("f1", "f2", *_LEFT, *_RIGHT, *_LOWER_RIGHT), "lower_left": _LOWER_LEFT},
    2: {"top": ("f1", "f2", *_LEFT, *_RIGHT), **_LOWER},
    3: {**_HALVES, **_LOWER},
    4: {"top": ("f1", "f2"), "left": _LEFT, "right": _RIGHT, **_LOWER},
}
_HIERARCHIES = {
    1: {"top": ["lower_left"]},
    2: {"top": ["lower_left", "lower_right"]},
    4: {"top": ["left", "right"], "left": ["lower_left"], "right": ["lower_right"]},
}

_START = (5.0, 5.0, 2.76, 0.25, 1.26, 4.64, 1.39, 0.67, 0.76, 1.7, 2.26, 1.41, 2.71, 2.66)
_OPTIMUM = 17.588711909
_DESIGN = (
    *(2.8354498, 3.0901353, 2.3558865, 0.7598357, 0.8703585, 2.8120144, 0.9402060),
    *(0.9718989, 0.8651080, 0.7964522, 1.3011531, 0.8408964, 1.7627288, 1.5492276),
)


def _by_name(values: Sequence[float]) -> dict[str, float]:
    return {f"z{i}": value for i, value in enumerate(values, start=1)}


def _build(
    elements: Mapping[str, Sequence[str]],
    start: Sequence[float] = _START,
    functions: Mapping[str, str] = _FUNCTIONS,
) -> om.Problem:
    prob = om.Problem(reports=False)
    model = prob.model
    for element, outputs in elements.items():
        add_element(model, element, [f"{name} = {functions[name]}" for name in outputs])
        for name in outputs:
            if name.startswith("f"):
                model.add_objective(name)
            elif name.startswith("g"):
                model.add_constraint(name, upper=0.0)
            else:
                model.add_constraint(name, equals=0.0)
    for name, value in _by_name(start).items():
        add_variable(model, name, value, lower=0.1, upper=10.0)
    return prob


def geometric(split: int) -> Case:
    """Fourteen variables in ``split + 1`` elements: splits 1 to 4 of Wang's dissertation."""
    if split not in _SPLITS:
        raise ValueError(f"geometric: split must be 1, 2, 3 or 4, not {split!r}.")
    return Case(
        name=f"geometric_{split}",
        build=partial(_build, _SPLITS[split]),
        subsystems=list(_SPLITS[split]),
        optimum=_OPTIMUM,
        hierarchy=_HIERARCHIES.get(split),
        design=_by_name(_DESIGN),
    )


def geometric_small() -> Case:
    """Seven variables in two elements that share z5: example 1 of Tosserams et al. (2006)."""
    return Case(
        name="geometric_small",
        build=partial(_build, _HALVES, start=[3.0] * 7),
        subsystems=list(_HALVES),
        optimum=8.928203230,
        hierarchy={"left": ["right"]},
        design=_by_name([2.1491399, 2.0759097, 1.3160740, 0.7598357, 1.0745699, 1.0, 1.4678898]),
    )


def geometric_three_level(attainable: bool = False) -> Case:
    """Five elements on three levels: examples 2 and 3 of Tosserams et al. (2006).

    Attainable targets ask for z1 = 2.9 and z2 = 3.1, which many designs meet exactly.
    """
    return Case(
        name="geometric_attainable" if attainable else "geometric_three_level",
        build=partial(_build, _SPLITS[4], functions=_ATTAINABLE if attainable else _FUNCTIONS),
        subsystems=list(_SPLITS[4]),
        optimum=0.0 if attainable else _OPTIMUM,
        hierarchy=_HIERARCHIES[4],
        design=None if attainable else _by_name(_DESIGN),
    )
