"""A flexible sail in several winds, built as users of CFD and finite-element codes build models.

The winds are a `ParallelGroup`. In each, a flow and a membrane are distributed over the wind's
ranks and coupled by block Gauss-Seidel solvers. They are implicit and matrix-free, solve their own
linear systems, and have adjoints only. The physics is a caricature. It runs without MPI too.
"""

import time
from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om

from .case import Case

_MODES = 5


class _Strips:
    """This rank's share of the chord, sums over all of it, and the cost of a call."""

    comm: Any
    options: Any

    def initialize(self) -> None:
        for name in ("cells", "wind", "delay"):
            self.options.declare(name)

    def stations(self) -> np.ndarray:
        cells, comm = self.options["cells"], self.comm
        first, last = (cells * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        return (np.arange(first, last) + 0.5) / cells

    def total(self, values: Any) -> Any:
        return self.comm.allreduce(values) if self.comm.size > 1 else values

    def mean(self, values: np.ndarray) -> float:
        return self.total(values.sum()) / self.options["cells"]

    def work(self) -> None:
        until = time.process_time() + self.options["delay"] / self.comm.size
        while time.process_time() < until:
            pass


class Flow(_Strips, om.ImplicitComponent):
    """`sinh(load)` is the local angle to the wind, which the sail's own stretch relieves."""

    def setup(self) -> None:
        x = self.stations()
        self.basis = np.polynomial.legendre.legvander(2 * x - 1, _MODES)[:, 1:]
        self.gust = self.options["wind"] * np.exp(-3 * x)
        self.add_input("camber", np.zeros(_MODES))
        self.add_input("sheet", 0.5)
        self.add_input("stretch", np.zeros(x.size), distributed=True)
        self.add_output("load", np.zeros(x.size), distributed=True)

    def angle(self, inputs: Any) -> np.ndarray:
        self.work()
        return self.basis @ inputs["camber"] + inputs["sheet"] + self.gust - inputs["stretch"]

    def apply_nonlinear(self, inputs: Any, outputs: Any, residuals: Any) -> None:
        residuals["load"] = np.sinh(outputs["load"]) - self.angle(inputs)

    def solve_nonlinear(self, inputs: Any, outputs: Any) -> None:
        outputs["load"] = np.arcsinh(self.angle(inputs))

    def linearize(self, inputs: Any, outputs: Any, partials: Any) -> None:
        self.slope = np.cosh(outputs["load"])

    def apply_linear(self, inputs, outputs, d_inputs, d_outputs, d_residuals, mode) -> None:
        assert mode == "rev"
        self.work()
        adjoint = d_residuals["load"]
        if "load" in d_outputs:
            d_outputs["load"] += self.slope * adjoint
        if "stretch" in d_inputs:
            d_inputs["stretch"] += adjoint
        if "camber" in d_inputs:
            d_inputs["camber"] -= self.total(adjoint @ self.basis)
        if "sheet" in d_inputs:
            d_inputs["sheet"] -= self.total(adjoint.sum())

    def solve_linear(self, d_outputs: Any, d_residuals: Any, mode: str) -> None:
        assert mode == "rev"
        d_residuals["load"] = d_outputs["load"] / self.slope


class Membrane(_Strips, om.ImplicitComponent):
    """Each strip is held by its own cloth, and by the tension that all share."""

    def setup(self) -> None:
        size = self.stations().size
        self.add_input("cloth", 1.0)
        self.add_input("load", np.zeros(size), distributed=True)
        self.add_output("stretch", np.zeros(size), distributed=True)

    def solved(self, load: np.ndarray, cloth: float) -> np.ndarray:
        return (load - self.mean(load) / (20 * cloth + 1)) / (20 * cloth)

    def apply_nonlinear(self, inputs: Any, outputs: Any, residuals: Any) -> None:
        stretch = outputs["stretch"]
        residuals["stretch"] = 20 * inputs["cloth"] * stretch + self.mean(stretch) - inputs["load"]

    def solve_nonlinear(self, inputs: Any, outputs: Any) -> None:
        outputs["stretch"] = self.solved(inputs["load"], inputs["cloth"][0])

    def linearize(self, inputs: Any, outputs: Any, partials: Any) -> None:
        self.cloth = inputs["cloth"][0]

    def apply_linear(self, inputs, outputs, d_inputs, d_outputs, d_residuals, mode) -> None:
        assert mode == "rev"
        adjoint = d_residuals["stretch"]
        if "stretch" in d_outputs:
            d_outputs["stretch"] += 20 * self.cloth * adjoint + self.mean(adjoint)
        if "load" in d_inputs:
            d_inputs["load"] -= adjoint
        if "cloth" in d_inputs:
            d_inputs["cloth"] += self.total(20 * adjoint @ outputs["stretch"])

    def solve_linear(self, d_outputs: Any, d_residuals: Any, mode: str) -> None:
        assert mode == "rev"
        d_residuals["stretch"] = self.solved(d_outputs["stretch"], self.cloth)


class Forces(_Strips, om.ExplicitComponent):
    def setup(self) -> None:
        self.add_input("load", np.zeros(self.stations().size), distributed=True)
        self.add_input("cloth", 1.0)
        self.add_output("drive")
        self.add_output("drag")

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["drive"] = self.mean(inputs["load"])
        outputs["drag"] = self.mean(inputs["load"] ** 2) + 0.05 * (inputs["cloth"] - 1) ** 2

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode) -> None:
        assert mode == "rev"
        if "load" in d_inputs:
            slopes = d_outputs["drive"] + 2 * inputs["load"] * d_outputs["drag"]
            d_inputs["load"] += slopes / self.options["cells"]
        if "cloth" in d_inputs:
            d_inputs["cloth"] += 0.1 * (inputs["cloth"] - 1) * d_outputs["drag"]


def _wind(**options: Any) -> om.Group:
    wind = om.Group()
    coupled = wind.add_subsystem("coupled", om.Group(), promotes=["*"])
    coupled.add_subsystem("flow", Flow(**options), promotes=["*"])
    coupled.add_subsystem("membrane", Membrane(**options), promotes=["*"])
    # Both norms grow or shrink with the mesh, and so do their tolerances.
    root = options["cells"] ** 0.5
    coupled.nonlinear_solver = om.NonlinearBlockGS(atol=1e-12 * root, rtol=1e-99, maxiter=40)
    coupled.linear_solver = om.LinearBlockGS(atol=1e-11 / root, rtol=1e-99, maxiter=40)
    wind.add_subsystem("forces", Forces(**options), promotes=["*"])
    return wind


def _build(points: int, cells: int, delay: float) -> om.Problem:
    prob = om.Problem(reports=False)
    model, shared = prob.model, ["camber", "cloth"]
    winds = model.add_subsystem("winds", om.ParallelGroup(), promotes_inputs=shared)
    model.add_subsystem("total", om.AddSubtractComp("drag", [f"drag{k}" for k in range(points)]))
    for k, wind in enumerate(np.linspace(0.4, 1.6, points)):
        winds.add_subsystem(
            f"w{k}", _wind(cells=cells, wind=wind, delay=delay), promotes_inputs=shared
        )
        model.connect(f"winds.w{k}.drag", f"total.drag{k}")
        model.add_design_var(f"winds.w{k}.sheet", lower=-2.0, upper=2.0)
        model.add_constraint(f"winds.w{k}.drive", lower=0.9 - 0.3 * wind)
    model.add_design_var("camber", lower=-0.3, upper=0.3)
    model.add_design_var("cloth", lower=0.5, upper=2.0)
    model.add_objective("total.drag")
    return prob


def sails(points: int = 2, cells: int = 2000, delay: float = 0.0) -> Case:
    """Choose the cut and the cloth, and each wind's sheet, for the least drag at a given drive.

    `delay` is the CPU time of one call of a flow, which its ranks share.
    """
    return Case(
        name=f"sails_{points}x{cells}",
        build=partial(_build, points, cells, delay),
        subsystems=[f"winds.w{k}" for k in range(points)],
        optimum=None,
        initialize=_silence_solvers,
    )


def _silence_solvers(prob: om.Problem) -> None:
    prob.set_solver_print(level=-1)
