"""Designs whose slopes vanish, and that are no optimum."""

import numpy as np
import openmdao.api as om
import pytest

from helpers import DRIVERS, model, run
from openmdao_atc import verify

FREE = (None, None)


class Wells(om.ExplicitComponent):
    """Along the first `down` of its axes a double well, `u**4 - 2 u**2`, and along the rest a bowl.

    So its centre is a saddle or a maximum, and each minimum lies `down` below that.
    """

    def __init__(self, seed, down):
        super().__init__()
        rng = np.random.default_rng(seed)
        size = self.size = int(rng.integers(max(down, 2), 7))
        self.axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
        self.centre, self.is_well = rng.uniform(1, 3, size), np.arange(size) < down

    def setup(self):
        self.add_input("x", self.centre)
        self.add_output("depth")
        self.declare_partials("depth", "x", method="cs")

    def compute(self, inputs, outputs):
        u = self.axes @ (inputs["x"] - self.centre)
        outputs["depth"] = np.where(self.is_well, u**4 - 2 * u**2, u**2).sum()


def wells(seed, down):
    part = Wells(seed, down)
    formulas = {"a": part, "b": "f = 10 + depth + (y - 1)**2"}
    return model(formulas, {"x": (part.centre, -9, 9), "y": (1, *FREE)})


@pytest.mark.parametrize("seed", range(18))
def test_a_planted_saddle_or_maximum_is_refused_and_then_left(seed):
    down = 1 + seed % 4
    assert not verify(wells(seed, down).setup())
    prob = wells(seed, down)
    result = run(prob, DRIVERS[seed % 3], subsystems=["a", "b"])
    assert result.success, result.message
    assert prob.get_val("f") == pytest.approx(10 - down, rel=1e-5)


@pytest.mark.parametrize(
    ("a", "b", "x", "constraints", "optimum"),
    [
        ("u = x**3", "f = 1 + u + y**2", (1, -2, 2), {}, -7),
        ("u = cos(x)", "f = 2 + u + y**2", (0, -4, 4), {}, 1),
        ("u = -abs(x)", "f = 3 + u + y**2", (0, -1, 1), {}, 2),
        ("g = x**2 + y**2", "f = x + 0 * y", (2, *FREE), {"g": {"equals": 1.0}}, -1),
    ],
    ids=["inflection", "peak", "concave kink", "maximum on a circle"],
)
def test_the_rounds_go_on_from_a_stationary_point(a, b, x, constraints, optimum):
    prob = model({"a": a, "b": b}, {"x": x, "y": (0, *FREE)}, constraints=constraints)
    assert run(prob, subsystems=["a", "b"]).success
    assert prob.get_val("f") == pytest.approx(optimum, rel=1e-5)


class Forgotten(om.ExplicitComponent):
    def setup(self):
        self.add_input("x")
        self.add_output("u")
        self.declare_partials("u", "x", val=0.0)

    def compute(self, inputs, outputs):
        outputs["u"] = (inputs["x"] / 1e4 - 3) ** 2


def test_a_partial_left_at_zero_gives_no_success():
    formulas = {"a": Forgotten(), "b": "f = 1 + u + (y - 2)**2"}
    result = run(model(formulas, {"x": (0, 0, 9e4), "y": (1, -9, 9)}), subsystems=["a", "b"])
    assert result.exit_status == "NOT_OPTIMAL"
    assert "'x'" in result.message


def test_a_variable_that_moves_nothing_is_named():
    formulas = {"a": "u = (x - 2)**2", "b": "f = 1 + u + 0 * spare"}
    prob = model(formulas, {"x": (0, -9, 9), "spare": (1, 0, 5)})
    with pytest.warns(om.DerivativesWarning, match=r"no impact.*\n  spare, inds=\[0\]"):
        assert run(prob, subsystems=["a", "b"]).success


def _root(sign, x, y):
    formula = f"f = 2 {sign} x**0.5 + (y - 0.3)**2"
    return model({"root": formula}, {"x": (x, 0, 1), "y": (y, 0, 1)})


@pytest.mark.parametrize("x", [0.0, 1e-20, 1e-14, 1e-11])
def test_a_cusp_that_leads_down_is_no_optimum(x):
    """At zero, a complex step gives the root a slope of 7e19."""
    assert not verify(_root("-", x, 0.3).setup())
    result = run(prob := _root("-", x, 0.3))
    assert result.success or not x
    assert not result.success or prob.get_val("f") == pytest.approx(1, rel=1e-5)


def test_a_cusp_that_is_a_minimum_excuses_no_other_variable():
    assert verify(_root("+", 0.0, 0.3).setup())
    assert not verify(_root("+", 0.0, 0.25).setup())
