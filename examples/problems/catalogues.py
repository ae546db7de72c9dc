"""Problems with integers and catalogues, whose optima are known by enumeration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import openmdao.api as om

from ._formulas import add_element, add_variable

#: Young's modulus in GPa, strength in MPa, and price per square metre and millimetre.
MATERIALS = {"aluminium": (70, 280, 14), "glass": (24, 330, 9), "carbon": (110, 650, 24)}
PLIES = range(4, 13)
_PITCH, _DEPTH = (0.1, 1.0), (5.0, 60.0)


@dataclass(frozen=True)
class Catalogued:
    """A problem, its `choices` option, and its global optimum."""

    name: str
    #: Returns a problem that is not set up, and whose start is on the lists.
    build: Callable[[], om.Problem]
    choices: dict[str, Sequence[Any]]
    optimum: float
    #: Those of the choices that are discrete inputs, and so can't be relaxed.
    discrete: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.name


def _panel(load: float, material: str, plies: Any, depth: Any, pitch: Any) -> tuple[Any, Any, Any]:
    """Its cost, and the shares that it uses of its strength and of its buckling load."""
    modulus, strength, price = MATERIALS[material]
    skin = 0.25 * plies
    buckles_at = 0.03 * modulus * skin**3 * (1 + depth**2 / 25) / pitch**2
    return price * (skin + 0.04 * depth), load / (strength * skin), load / buckles_at


class Panel(om.ExplicitComponent):
    """A stiffened skin between two ribs, under a compressive load in N/mm."""

    def initialize(self) -> None:
        self.options.declare("load", types=float)
        self.options.declare("material", default=None, desc="None makes it a discrete input.")

    def setup(self) -> None:
        if self.options["material"]:
            self.add_input("plies", 8.0)
        else:
            self.add_discrete_input("plies", 8)
            self.add_discrete_input("material", "aluminium")
        self.add_input("depth", 30.0, units="mm")
        self.add_input("pitch", 0.5, units="m")
        for name in ("cost", "stress", "buckling"):
            self.add_output(name)
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs, discrete_inputs=None, discrete_outputs=None) -> None:
        material = self.options["material"] or discrete_inputs["material"]
        plies = (inputs if self.options["material"] else discrete_inputs)["plies"]
        outputs["cost"], outputs["stress"], outputs["buckling"] = _panel(
            self.options["load"], material, plies, inputs["depth"], inputs["pitch"]
        )


def panel_loads(count: int, seed: int = 0) -> list[float]:
    return np.random.default_rng(seed).uniform(200, 1000, count).tolist()


def _wing_box(loads: list[float], material: str | None) -> om.Problem:
    prob = om.Problem(reports=False)
    model, count = prob.model, len(loads)
    for k, load in enumerate(loads):
        group = model.add_subsystem(f"panel{k}", om.Group(), promotes_inputs=["pitch"])
        group.add_subsystem("analysis", Panel(load=load, material=material), promotes=["*"])
        model.add_design_var(f"panel{k}.depth", lower=_DEPTH[0], upper=_DEPTH[1])
        model.add_design_var(f"panel{k}.plies", lower=PLIES[0], upper=PLIES[-1])
        if not material:
            model.add_design_var(f"panel{k}.material")
        model.add_constraint(f"panel{k}.stress", upper=1.0)
        model.add_constraint(f"panel{k}.buckling", upper=1.0)
        model.connect(f"panel{k}.cost", f"total.c{k}")
    ribs = om.ExecComp(f"cost = {4 * count} / pitch", pitch={"val": 0.5, "units": "m"})
    model.add_subsystem("ribs", ribs, promotes_inputs=["pitch"])
    terms = " + ".join(f"c{k}" for k in range(count))
    model.add_subsystem("total", om.ExecComp(f"cost = ribs + {terms}"), promotes_outputs=["cost"])
    model.connect("ribs.cost", "total.ribs")
    model.add_design_var("pitch", lower=_PITCH[0], upper=_PITCH[1])
    model.add_objective("cost", ref=40 * count)
    return prob


def _least_cost(loads: list[float], materials: list[str]) -> float:
    """At one pitch the panels are independent, and the least depth that holds is a closed form."""

    def costs(pitch: np.ndarray) -> np.ndarray:
        def cost(load: float, material: str, plies: int) -> np.ndarray:
            _, stress, unstiffened = _panel(load, material, plies, 0.0, pitch)
            depth = 5 * np.sqrt(np.maximum(unstiffened - 1, (_DEPTH[0] / 5) ** 2))
            fits = (stress <= 1) & (depth <= _DEPTH[1])
            return np.where(fits, _panel(load, material, plies, depth, pitch)[0], np.inf)

        options = list(product(materials, PLIES))
        least = (np.min([cost(load, *own) for own in options], axis=0) for load in loads)
        return sum(least, 4 * len(loads) / pitch)

    grid = np.linspace(*_PITCH, 2001)
    k = costs(grid).argmin()
    return float(costs(np.linspace(grid[max(k - 1, 0)], grid[min(k + 1, 2000)], 2001)).min())


def panels(count: int, material: str | None = None, seed: int = 0) -> Catalogued:
    """Panels that share their ribs' pitch. Each has a number of plies and a material.

    With one given `material`, the plies are continuous inputs. Otherwise both are discrete.
    """
    loads = panel_loads(count, seed)
    lists = {"plies": PLIES} | ({} if material else {"material": list(MATERIALS)})
    choices = {f"panel{k}.{name}": own for k in range(count) for name, own in lists.items()}
    return Catalogued(
        f"{material or 'mixed'}_panels_{count}",
        partial(_wing_box, loads, material),
        choices,
        _least_cost(loads, [material] if material else list(MATERIALS)),
        () if material else tuple(choices),
    )


def vessel() -> Catalogued:
    """Sandgren's (1990) pressure vessel, whose plates come in sixteenths of an inch."""
    gauges = [k / 16 for k in range(1, 33)]

    def build() -> om.Problem:
        prob = om.Problem(reports=False)
        model = prob.model
        barrel = "0.6224 * ts * r * span + 3.1661 * ts**2 * span + 19.84 * ts**2 * r"
        add_element(model, "barrel", [f"c1 = {barrel}", "hoop = 0.0193 * r / ts"])
        add_element(model, "ends", ["c2 = 1.7781 * th * r**2", "dome = 0.00954 * r / th"])
        add_element(model, "tank", ["fill = pi * r**2 * (span + 4 * r / 3) / 1296000"])
        add_element(model, "total", ["cost = c1 + c2"])
        for name, start in (("r", 50), ("span", 100)):
            add_variable(model, name, start, lower=10.0, upper=200.0, ref=100.0)
        for name in ("ts", "th"):
            add_variable(model, name, 1.0, lower=gauges[0], upper=gauges[-1])
        model.add_constraint("hoop", upper=1.0)
        model.add_constraint("dome", upper=1.0)
        model.add_constraint("fill", lower=1.0)
        model.add_objective("cost", ref=6000.0)
        return prob

    return Catalogued("vessel", build, {"ts": gauges, "th": gauges}, 6059.714335)


def gear_train() -> Catalogued:
    """Three stages with whole numbers of teeth must give a ratio of 37, in the least volume."""
    teeth, torques = range(40, 91), (1.0, 2.2, 4.5)

    def build() -> om.Problem:
        prob = om.Problem(reports=False)
        model = prob.model
        for k, torque in enumerate(torques):
            stage = [f"v{k} = b{k} * (324 + z{k}**2)", f"root{k} = {torque} * (9 + 90/z{k}) / b{k}"]
            add_element(model, f"stage{k}", stage)
            add_variable(model, f"z{k}", 65, lower=teeth[0], upper=teeth[-1], ref=65.0)
            add_variable(model, f"b{k}", 30, lower=5.0, upper=80.0, ref=30.0)
            model.add_constraint(f"root{k}", upper=1.0)
        add_element(model, "train", ["ratio = z0 * z1 * z2 / 18**3"])
        add_element(model, "total", ["volume = v0 + v1 + v2"])
        model.add_constraint("ratio", lower=37.0, ref=37.0)
        model.add_objective("volume", ref=3e5)
        return prob

    z = np.meshgrid(teeth, teeth, teeth)
    volumes = sum(torque * (9 + 90 / own) * (324 + own**2) for torque, own in zip(torques, z))
    least = volumes[np.prod(z, axis=0) >= 37 * 18**3].min()
    return Catalogued("gear_train", build, {f"z{k}": teeth for k in range(3)}, float(least))


CATALOGUES = [vessel(), gear_train(), panels(5, "carbon"), panels(5), panels(20)]
