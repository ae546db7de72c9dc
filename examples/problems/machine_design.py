"""Two sizing problems from the target cascading literature: a gearbox and a beam structure."""

import openmdao.api as om

from ._formulas import add_element, add_variable
from .case import Case

_REDUCER_BOUNDS = {
    "x1": (2.6, 3.6),  # face width
    "x2": (0.7, 0.8),  # tooth module
    "x3": (17.0, 28.0),  # teeth on the pinion
    "x4": (7.3, 8.3),  # length of shaft 1
    "x5": (7.3, 8.3),  # length of shaft 2
    "x6": (2.9, 3.9),  # diameter of shaft 1
    "x7": (5.0, 5.5),  # diameter of shaft 2
}

_REDUCER_ELEMENTS = {
    "gears": [
        "f1 = 0.7854 * x1 * x2**2 * (3.3333 * x3**2 + 14.9335 * x3 - 43.0934)",
        "g5 = 27 / (x1 * x2**2 * x3) - 1",
        "g6 = 397.5 / (x1 * (x2 * x3)**2) - 1",
        "g9 = x2 * x3 / 40 - 1",
        "g10 = 5 * x2 / x1 - 1",
        "g11 = x1 / (12 * x2) - 1",
    ],
    "shaft1": [
        "f2 = x6**2 * (0.7854 * x4 + 7.477 * x6 - 1.5079 * x1)",
        "g1 = (16.9e6 + (745 * x4 / (x2 * x3))**2)**0.5 / (110 * x6**3) - 1",
        "g3 = (1.9 + 1.5 * x6) / x4 - 1",
        "g7 = 1.93 * x4**3 / (x2 * x3 * x6**4) - 1",
    ],
    "shaft2": [
        "f3 = x7**2 * (0.7854 * x5 + 7.477 * x7 - 1.5079 * x1)",
        "g2 = (157.5e6 + (745 * x5 / (x2 * x3))**2)**0.5 / (85 * x7**3) - 1",
        "g4 = (1.9 + 1.1 * x7) / x5 - 1",
        "g8 = 1.93 * x5**3 / (x2 * x3 * x7**4) - 1",
    ],
}

_DENSITY = 2700.0  # kg/m**3
_MODULUS = 70e9  # Pa
_MAX_STRESS = 127e6  # Pa
_MAX_SHEAR = 400.0  # N
_MAX_DEFLECTION = 0.027  # m

# The net force on each beam's tip, in N. Rod i pulls with F(i+1), and every member is 1 m long.
_TIP_FORCES = {1: "(1000 - F2)", 2: "(F2 - F3)", 3: "F3"}


def _build_reducer() -> om.Problem:
    prob = om.Problem(reports=False)
    model = prob.model
    for name, formulas in _REDUCER_ELEMENTS.items():
        add_element(model, name, formulas)
    for name, (lower, upper) in _REDUCER_BOUNDS.items():
        add_variable(model, name, (lower + upper) / 2, lower=lower, upper=upper)
    for i in range(1, 4):
        model.add_objective(f"f{i}")
    for i in range(1, 12):
        model.add_constraint(f"g{i}", upper=0.0)
    return prob


def speed_reducer() -> Case:
    """The lightest gearbox of Golinski (1970), cut into its gears and its two shafts."""
    design = [3.5, 0.7, 17.0, 7.3, 7.7153199, 3.3502147, 5.2866545]
    return Case(
        name="speed_reducer",
        build=_build_reducer,
        subsystems=list(_REDUCER_ELEMENTS),
        optimum=2994.357315947,
        hierarchy={"gears": ["shaft1", "shaft2"]},
        design=dict(zip(_REDUCER_BOUNDS, design, strict=True)),
        objective_size=1000.0,
    )


def _add_beam(model: om.Group, i: int) -> None:
    """Add beam ``i`` together with the rod, if any, that joins it to the next beam."""
    force = _TIP_FORCES[i]
    masses = {f"beam_mass{i}": f"{_DENSITY} * pi * d{i}**2 / 4"}
    limits = {
        f"bending{i}": f"32 * {force} / (pi * d{i}**3 * {_MAX_STRESS}) - 1",
        f"shear{i}": f"{force} / {_MAX_SHEAR} - 1",
    }
    gaps = {}
    if i == 1:
        limits["sag"] = f"deflection1 / {_MAX_DEFLECTION} - 1"
    if i + 1 in _TIP_FORCES:
        area = f"(pi * r{i}**2 / 4)"
        stretch = f"F{i + 1} / ({area} * {_MODULUS})"
        masses[f"rod_mass{i}"] = f"{_DENSITY} * {area}"
        limits[f"tension{i}"] = f"F{i + 1} / ({area} * {_MAX_STRESS}) - 1"
        gaps[f"gap{i}"] = f"(deflection{i} - deflection{i + 1} - {stretch}) / {_MAX_DEFLECTION}"

    deflection = {f"deflection{i}": f"64 * {force} / (3 * pi * {_MODULUS} * d{i}**4)"}
    formulas = deflection | masses | limits | gaps
    add_element(model, f"beam{i}", [f"{name} = {text}" for name, text in formulas.items()])
    for name in masses:
        model.add_objective(name)
    for name in limits:
        model.add_constraint(name, upper=0.0)
    for name in gaps:
        model.add_constraint(name, equals=0.0)


def _build_beams() -> om.Problem:
    prob = om.Problem(reports=False)
    model = prob.model
    for i in (3, 2, 1):  # Each beam reads the deflection of the next.
        _add_beam(model, i)
    for name, start in {"d1": 0.035, "d2": 0.035, "d3": 0.03}.items():
        add_variable(model, name, start, lower=0.001, upper=0.06, ref=0.01)
    for name in ("r1", "r2"):
        add_variable(model, name, 0.003, lower=1e-4, upper=0.006, ref=0.001)
    for name, start in {"F2": 500.0, "F3": 250.0}.items():
        add_variable(model, name, start, lower=1.0, upper=999.0, ref=100.0)
    return prob


def beams_and_rods() -> Case:
    """Three cantilevers joined by two rods (Allison et al., 2005; Tosserams et al., 2006).

    A second local minimum has a mass of 7.0240 kg at F3 = 400 N.
    """
    diameters = {"d1": 0.034624, "d2": 0.034795, "d3": 0.029389, "r1": 0.004556, "r2": 0.002788}
    return Case(
        name="beams_and_rods",
        build=_build_beams,
        subsystems=["beam1", "beam2", "beam3"],
        optimum=7.001609988,
        hierarchy={"beam1": ["beam2"], "beam2": ["beam3"]},
        design=diameters | {"F2": 600.0, "F3": 200.0},
    )
