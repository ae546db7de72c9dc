"""A made-up electric boat in three levels: the yard, its pack team, and that team's cell supplier.

Names that a team keeps to itself end in `_own`.
"""

from collections.abc import Callable

import numpy as np
import openmdao.api as om
from scipy.optimize import minimize

from openmdao_atc import PrivateElement

#: Makes a subsystem of a team's problem, its inputs and its outputs.
Wrap = Callable[[om.Problem, list[str], list[str]], om.ExplicitComponent | om.Group]
CELL_LINKS = ["load"], ["energy", "loss", "cell_mass"]
PACK_LINKS = ["demand"], ["usable", "pack_mass"]
_KW, _KWH, _KG = ({"units": units} for units in ("kW", "kW*h", "kg"))


def in_the_open(problem: om.Problem, *_: list[str]) -> om.Group:
    return problem.model


def cells(**options) -> om.Problem:
    prob = om.Problem(**{"reports": False} | options)
    loss = "0.2 * load**2 * layer_own / area_own"
    formulas = [
        "energy = 3 * area_own * layer_own",
        f"loss = {loss}",
        "cell_mass = area_own * (2 * layer_own + 0.5)",
        f"heat_own = {loss} / area_own",
        "price_own = 0.1 * area_own",
    ]
    analysis = om.ExecComp(formulas, load=_KW, energy=_KWH, loss=_KW, cell_mass=_KG)
    prob.model.add_subsystem("cell_own", analysis, promotes=["*"])
    prob.model.add_design_var("area_own", lower=0.5, upper=10.0)
    prob.model.add_design_var("layer_own", lower=0.2, upper=4.0)
    prob.model.add_constraint("heat_own", upper=0.3)
    prob.model.add_objective("price_own")
    return prob


def pack(supplier: om.ExplicitComponent | om.Group, **options) -> om.Problem:
    prob = om.Problem(**{"reports": False} | options)
    pump = om.ExecComp("load = demand + 0.3 * cooling_own", load=_KW, demand=_KW)
    formulas = [
        "usable = energy - 0.5 * loss",
        "pack_mass = cell_mass + 1 + cooling_own**2",
        "warming_own = loss / (0.2 + cooling_own)",
        "fitting_own = 0.2 * cooling_own",
    ]
    housing = om.ExecComp(
        formulas, usable=_KWH, energy=_KWH, loss=_KW, cell_mass=_KG, pack_mass=_KG
    )
    prob.model.add_subsystem("pump_own", pump, promotes=["*"])
    prob.model.add_subsystem("cells", supplier, promotes=[*CELL_LINKS[0], *CELL_LINKS[1]])
    prob.model.add_subsystem("housing_own", housing, promotes=["*"])
    prob.model.add_design_var("cooling_own", lower=0.0, upper=3.0)
    prob.model.add_constraint("warming_own", upper=1.0)
    prob.model.add_objective("fitting_own")
    return prob


def boat(team: om.ExplicitComponent | om.Group, reach: float = 9.0, **options) -> om.Problem:
    prob = om.Problem(**{"reports": False} | options)
    hull = om.ExecComp("demand = 0.5 + 0.1 * speed**3", demand=_KW, speed=2.0)
    formulas = ["reach = speed * usable / demand", "cost = pack_mass + 10 / speed"]
    voyage = om.ExecComp(formulas, usable=_KWH, demand=_KW, pack_mass=_KG, speed=2.0)
    prob.model.add_subsystem("hull", hull, promotes=["*"])
    prob.model.add_subsystem("pack", team, promotes=[*PACK_LINKS[0], *PACK_LINKS[1]])
    prob.model.add_subsystem("voyage", voyage, promotes=["*"])
    prob.model.add_design_var("speed", lower=1.0, upper=5.0)
    prob.model.add_constraint("reach", lower=reach)
    prob.model.add_objective("cost")
    return prob


def three_levels(wrap_pack: Wrap = PrivateElement, wrap_cells: Wrap = PrivateElement) -> om.Problem:
    return boat(wrap_pack(pack(wrap_cells(cells(), *CELL_LINKS)), *PACK_LINKS))


def all_in_one(**fixed: float) -> float:
    """The least cost, by SLSQP on the same formulas written out. Infinite if there is none."""

    def analysis(x: np.ndarray) -> tuple[float, list[float]]:
        speed, cooling, area, layer = x
        demand = 0.5 + 0.1 * speed**3
        loss = 0.2 * (demand + 0.3 * cooling) ** 2 * layer / area
        mass = area * (2 * layer + 0.5) + 1 + cooling**2
        reach = speed * (3 * area * layer - 0.5 * loss) / demand
        margins = [reach - fixed.get("reach", 9.0), 0.3 - loss / area, 1 - loss / (0.2 + cooling)]
        return mass + 10 / speed + 0.2 * cooling + 0.1 * area, margins

    bounds = {"speed": (1, 5), "cooling": (0, 3), "area": (0.5, 10), "layer": (0.2, 4)}
    found = minimize(
        lambda x: analysis(x)[0],
        [2.0, 1.0, 2.0, 1.0],
        bounds=[(fixed[k], fixed[k]) if k in fixed else own for k, own in bounds.items()],
        constraints={"type": "ineq", "fun": lambda x: analysis(x)[1]},
        method="SLSQP",
        tol=1e-12,
    )
    return float(found.fun) if min(analysis(found.x)[1]) > -1e-7 else np.inf
