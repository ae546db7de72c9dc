"""Models around a code that has no derivatives, and may print few digits or fail."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import openmdao.api as om


@dataclass
class Flaws:
    """What is wrong with a code, and what it has been asked."""

    digits: int = 17
    precision: type[np.floating] = np.float64
    #: Random noise, relative to each output.
    scatter: float = 0.0
    #: The share of inputs at which it fails, always the same ones.
    failing: float = 0.0
    #: Picks the draws of both. They also change with an input's last bit, and so with the machine.
    seed: int = 0
    runs: list[tuple[float, ...]] = field(default_factory=list)

    def spoil(self, x: Sequence[float], outputs: Sequence[float]) -> list[float]:
        self.runs.append(tuple(x))
        random = np.random.default_rng(zlib.crc32(np.array(x).tobytes(), self.seed))
        if random.uniform() < self.failing and tuple(x) != self.runs[0]:
            raise om.AnalysisError("the mesher failed")
        noisy = np.multiply(outputs, 1 + self.scatter * random.uniform(-1, 1, len(outputs)))
        return [
            float(f"{value:.{self.digits}g}") for value in noisy.astype(self.precision).tolist()
        ]


class Code(om.ExplicitComponent):
    """`outputs = function(*inputs)`, all scalars. `differences` are for `declare_partials`."""

    def __init__(
        self,
        function: Callable[..., Sequence[float]],
        inputs: str,
        outputs: str,
        flaws: Flaws,
        **differences: float | str,
    ) -> None:
        super().__init__()
        self._function, self._flaws, self._differences = function, flaws, differences
        self._reads, self._writes = inputs.split(), outputs.split()

    def setup(self) -> None:
        for name in self._reads:
            self.add_input(name, 1.0)
        for name in self._writes:
            self.add_output(name, 1.0)
        self.declare_partials("*", "*", method="fd", **self._differences)

    def compute(self, inputs, outputs) -> None:
        x = [inputs[name].item() for name in self._reads]
        for name, value in zip(self._writes, self._flaws.spoil(x, self._function(*x))):
            outputs[name] = value


def spar(width: float, depth: float, load: float) -> tuple[float, float, float]:
    """A box spar's mass, stress and sag."""
    mass = 40 + 900 * width * depth + 200 * depth**2
    return mass, 0.02 * load / (width * depth**2), 2e-5 * load / (width * depth**3)


def wing(flaws: Flaws, **differences: float | str) -> om.Problem:
    """A code sizes a spar for the load that a formula gives. Its mass is part of that load."""
    prob = om.Problem(reports=False)
    model = prob.model
    lift = ["load = 600 + 25 * span + 0.5 * mass", "drag = 4 * span + 9000 / span + 300 * depth"]
    model.add_subsystem("aero", om.ExecComp(lift), promotes=["*"])
    code = Code(spar, "width depth load", "mass stress sag", flaws, **differences)
    model.add_subsystem("spar", code, promotes=["*"])
    model.add_subsystem("total", om.ExecComp("cost = 5 * mass + drag"), promotes=["*"])
    model.nonlinear_solver = om.NonlinearBlockGS(maxiter=30, atol=1e-9, rtol=1e-12, iprint=-1)
    model.linear_solver = om.DirectSolver()
    design = {"width": (0.3, 0.02, 1.0), "depth": (0.9, 0.1, 1.5), "span": (25.0, 10.0, 80.0)}
    for name, (start, lower, upper) in design.items():
        model.set_input_defaults(name, start)
        model.add_design_var(name, lower=lower, upper=upper, ref=start)
    model.add_constraint("stress", upper=900.0, ref=900.0)
    model.add_constraint("sag", upper=2.0, ref=2.0)
    model.add_objective("cost", ref=1000.0)
    return prob


def dear_and_cheap(flaws: Flaws, size: int = 30) -> om.Problem:
    """A code of two inputs, beside a chain of Rosenbrock's valleys that reads its output."""
    prob = om.Problem(reports=False)
    model = prob.model

    def dear(a: float, b: float) -> tuple[float, float]:
        return a * b + 0.2 * np.sin(a), 1 + (a - 1.5) ** 2 + (b - 0.5) ** 2 + 0.3 * a * b**2

    model.add_subsystem("dear", Code(dear, "a b", "u own", flaws), promotes=["*"])
    valleys = "sum(100 * (x[1:] - x[:-1]**2)**2 + (1 - x[:-1])**2)"
    cheap = om.ExecComp(f"rest = {valleys} + (sum(x) / {size} - u)**2", x=np.zeros(size))
    model.add_subsystem("cheap", cheap, promotes=["*"])
    model.add_subsystem("total", om.ExecComp("cost = own + rest"), promotes=["*"])
    for name in ("a", "b", "x"):
        model.add_design_var(name, lower=-3.0, upper=3.0)
    model.add_objective("cost")
    return prob
