"""Outputs that the usual steps don't move: few digits on a large offset, and truncated counts."""

import math

import openmdao.api as om
import pytest

from helpers import model, run
from openmdao_atc import ATCDriver, PrivateElement, verify
from problems.codes import Code, Flaws

# The notes on replaced steps and on jumps are asserted where they are the subject.
pytestmark = pytest.mark.filterwarnings("ignore:The (difference steps|outputs) of")
pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.DerivativesWarning")
ROUNDINGS = [math.floor, math.ceil, round]
FORMS = pytest.mark.parametrize("is_private", [False, True], ids=["open", "team"])


def solve(prob, is_private, **options):
    if not is_private:
        return run(prob, **options)
    prob.driver = ATCDriver(disp=False, **options)
    parts = {"team": PrivateElement(prob), "rest": "h = (z - 1)**2"}
    return run(model(parts, {"z": (0.0, -3, 3)}, objectives=["h"]))


def engines(rounded, start=2.0, digits=17, is_cost_smooth=False):
    """With `n * size >= 6`, the cost is `n + 36 / n` at best, which is least at 6: there, 12."""

    def function(n, size):
        return rounded(n) * size, (n if is_cost_smooth else rounded(n)) * (1 + size**2)

    code = Code(function, "n size", "thrust f", Flaws(digits=digits))
    design = {"n": (start, 1, 8), "size": (1.0, 0.1, 5)}
    return model({"engines": code}, design, constraints={"thrust": {"lower": 6}})


@FORMS
@pytest.mark.parametrize(("digits", "passes"), [(6, False), (8, True)])
def test_an_output_with_a_large_offset_is_followed(digits, passes, is_private):
    """The exact functions are quadratic, and their normal equations give 13.857."""

    def function(u, x):
        return 2 * (u - 1.5) ** 2 + (u - x) ** 2 + 5, 101325 + 0.7 * u + x

    code = Code(function, "u x", "g p", Flaws(digits=digits))
    parts = {"code": code, "total": "f = g + (p - 101331)**2 + (x - 0.5)**2"}
    prob = model(parts, {"u": (1.0, 0.1, 5), "x": (1.0, 0.1, 5)})
    result = solve(prob, is_private)
    assert result.success == passes, result.message
    assert "noise" in result.message
    assert prob.get_val("f") == pytest.approx(13.857, rel=1e-2 if passes else 0.2)


@FORMS
def test_a_limit_on_such_an_output_is_not_called_infeasible(is_private):
    """It is met from u = 3 on, or as printed from 2.75."""
    code = Code(lambda u: [(u - 1) ** 2 + 5, 1000 + 2 * u], "u", "f T", Flaws(digits=4))
    prob = model({"code": code}, {"u": (1.0, 0, 5)}, constraints={"T": {"lower": 1006}})
    result = solve(prob, is_private, maxiter=30)
    assert result.exit_status != "INFEASIBLE", result.message
    assert prob.get_val("u") == pytest.approx(3.0, abs=0.8)


@pytest.mark.parametrize("is_cost_smooth", [False, True])
@pytest.mark.parametrize("digits", [17, 6])
@pytest.mark.parametrize("rounded", ROUNDINGS)
def test_a_truncated_count_is_no_optimum_where_it_stands(rounded, digits, is_cost_smooth):
    for start in (2.0, 3.3, 8.0):
        prob = engines(rounded, start, digits, is_cost_smooth).setup()
        prob.set_val("size", 6 / rounded(start))
        found = verify(prob)
        assert not found, (start, found.message)


@FORMS
@pytest.mark.parametrize("digits", [17, 6])
def test_a_run_says_that_a_count_belongs_in_choices(digits, is_private):
    with pytest.warns(UserWarning, match="'engines' move in jumps.*'n'.*list its values"):
        result = solve(engines(round, digits=digits), is_private, maxiter=30)
    assert result.exit_status in ("NOT_OPTIMAL", "MAX_ITER")


@FORMS
@pytest.mark.parametrize("is_cost_smooth", [False, True])
@pytest.mark.parametrize("rounded", ROUNDINGS)
def test_a_listed_count_is_searched_as_a_discrete_one(rounded, is_cost_smooth, is_private):
    prob = engines(rounded, is_cost_smooth=is_cost_smooth)
    result = solve(prob, is_private, choices={"n": range(1, 9)})
    assert result.success, result.message
    assert prob.get_val("n") == 6
    assert prob.get_val("f") == pytest.approx(12.0, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
@pytest.mark.parametrize("rounded", [math.floor, round])
def test_a_listed_count_may_have_units_and_reach_its_code_through_a_formula(rounded, unit):
    def function(n, size):
        count = rounded(round(n, 9))
        return count * size, count * (1 + size**2)

    parts = {"rows": f"n = length / {unit}", "code": Code(function, "n size", "thrust f", Flaws())}
    design = {"length": (2 * unit, unit, 8 * unit), "size": (1.0, 0.1, 5)}
    prob = model(parts, design, constraints={"thrust": {"lower": 6}})
    result = run(prob, choices={"length": [k * unit for k in range(1, 9)]})
    assert result.success, result.message
    assert prob.get_val("f") == pytest.approx(12.0, rel=1e-5)


@pytest.mark.parametrize(
    "other",
    [lambda x: 0.0, lambda x: max(x - 5, 0.0), lambda x: min(max(x - 5, 0), 1), lambda x: x > 5],
    ids=["constant", "hinge", "ramp", "flag"],
)
def test_an_output_that_is_truly_flat_here_is_no_noise(other):
    code = Code(lambda x: [1 + math.cosh(x - 2), other(x)], "x", "f g", Flaws())
    prob = model({"code": code}, {"x": (1.0, 0, 9)}, constraints={"g": {"upper": 0.0}})
    result = run(prob)
    assert result.success, result.message
    assert "noise" not in result.message
    assert prob.get_val("f") == pytest.approx(2.0, rel=1e-6)


def test_a_wide_move_may_trip_a_guard_of_the_code():
    def function(x):
        if x > 4:
            raise RuntimeError("exit code 1")
        return 1 + math.cosh(x - 2), 0.0

    parts = {"code": Code(function, "x", "f g", Flaws())}
    assert run(model(parts, {"x": (1.0, 0, 90)}, constraints={"g": {"upper": 1.0}})).success


@pytest.mark.parametrize("upper", [3, None])
@pytest.mark.filterwarnings("ignore:.*declared to be exactly zero")
def test_a_count_with_a_declared_slope_of_zero_is_no_optimum(upper):
    class Stack(om.ExplicitComponent):
        def setup(self):
            self.add_input("n")
            self.add_output("f")
            self.declare_partials("f", "n", val=0.0)

        def compute(self, inputs, outputs):
            outputs["f"] = 1 + (round(inputs["n"].item()) - 3) ** 2

    assert not verify(model({"stack": Stack()}, {"n": (2.0, 1, upper)}).setup())
