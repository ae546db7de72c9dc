"""A team's success is best among its neighbours, against enumeration."""

import sys
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from scipy.optimize import minimize

from helpers import model, run
from openmdao_atc import ATCDriver, PrivateElement

COUNTS = list(range(1, 7))
#: The integrator's cost of what the teams deliver, and the least that it needs.
INTEGRATORS = {
    "convex": ("(y - 7)**2", None),
    "concave": ("-9 * y**0.5", None),
    "constrained": ("0.2 * y", 5.0),
}


class Supplier(om.ExplicitComponent):
    """So many units of a named grade, each worked as hard as `effort`."""

    def __init__(self, grades):
        super().__init__()
        self.grades = grades

    def setup(self):
        self.add_input("units", 1.0)
        self.add_discrete_input("grade", "a")
        self.add_input("effort", 1.0)
        for name in ("cost", "supply", "wear"):
            self.add_output(name)
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        found = supplier(self.grades, inputs["units"], discrete_inputs["grade"], inputs["effort"])
        outputs["cost"], outputs["supply"], outputs["wear"] = found


def supplier(grades, units, grade, effort):
    price, yields, life = grades[grade]
    return price * units + (effort - 1) ** 2, yields * units * effort, effort / life


def random_grades(seed, count):
    rng = np.random.default_rng(seed)
    ranges = [0.4, 0.5, 0.3], [2.5, 1.5, 2.2]
    return [
        {"a": (*rng.uniform(*ranges)[:2], 1.5), **{n: tuple(rng.uniform(*ranges)) for n in "bc"}}
        for _ in range(count)
    ]


def declare(group, prefix=""):
    group.add_design_var(f"{prefix}units", lower=1, upper=6)
    group.add_design_var(f"{prefix}grade")
    group.add_design_var(f"{prefix}effort", lower=0.5, upper=2.0)
    group.add_constraint(f"{prefix}wear", upper=1.0)
    group.add_objective(f"{prefix}cost")
    return {f"{prefix}units": COUNTS, f"{prefix}grade": list("abc")}


def programme(grades, integrator, is_private=True, subdriver=None):
    """The outer problem, its choices, and per supplier what reads its variables."""
    formula, least = INTEGRATORS[integrator]
    prob, choices, readers = om.Problem(reports=False), {}, []
    for k, own in enumerate(grades):
        if is_private:
            team = om.Problem(reports=False)
            team.model.add_subsystem("secret", Supplier(own), promotes=["*"])
            team.driver = ATCDriver(choices=declare(team.model), subdriver=subdriver)
            prob.model.add_subsystem(f"s{k}", PrivateElement(team, [], ["supply"]))
            readers.append(team.get_val)
        else:
            prob.model.add_subsystem(f"s{k}", Supplier(own))
            choices |= declare(prob.model, f"s{k}.")
            readers.append(lambda name, k=k: prob.get_val(f"s{k}.{name}"))
    total = "(" + " + ".join(f"y{k}" for k in range(len(grades))) + ")"
    formulas = [f"h = {formula.replace('y', total)}", f"total = {total}"]
    prob.model.add_subsystem("top", om.ExecComp(formulas), promotes=["*"])
    for k in range(len(grades)):
        prob.model.connect(f"s{k}.supply", f"y{k}")
    prob.model.add_objective("h")
    if least:
        prob.model.add_constraint("total", lower=least)
    return prob, choices, readers


def optimum(grades, integrator, picks):
    """With those choices, by SciPy. Infinite where they are infeasible."""
    formula, least = INTEGRATORS[integrator]
    bounds = [(0.5, min(2.0, own[grade][2])) for own, (_, grade) in zip(grades, picks)]

    def totals(efforts):
        found = [supplier(own, *pick, u)[:2] for own, pick, u in zip(grades, picks, efforts)]
        return np.sum(found, axis=0)

    def objective(efforts):
        cost, supply = totals(efforts)
        return cost + eval(formula, {"y": supply})

    most = [upper for _, upper in bounds]
    if min(most) < 0.5 or totals(most)[1] < (least or 0.0):
        return np.inf
    needed = {"type": "ineq", "fun": lambda efforts: totals(efforts)[1] - (least or 0.0)}
    return minimize(objective, most, bounds=bounds, constraints=needed, tol=1e-10).fun


def neighbours(picks):
    for k, (units, grade) in enumerate(picks):
        others = [(n, grade) for n in (units - 1, units + 1) if n in COUNTS]
        others += [(units, name) for name in "abc" if name != grade]
        yield from ([*picks[:k], other, *picks[k + 1 :]] for other in others)


def assert_best_among_neighbours(seed, count, integrator, **options):
    grades = random_grades(seed, count)
    prob, choices, readers = programme(grades, integrator, **options)
    result = run(prob, choices=choices)
    assert result.success, result.message
    picks = [(int(read("units").item()), read("grade")) for read in readers]
    found = prob.get_val("h").item() + sum(read("cost").item() for read in readers)
    assert found == pytest.approx(optimum(grades, integrator, picks), rel=1e-4)
    best = min(optimum(grades, integrator, other) for other in neighbours(picks))
    assert found <= best + 1e-4 * abs(found), result.message
    return result


@pytest.mark.parametrize(
    ("seed", "count", "integrator"), [(0, 1, "convex"), (1, 1, "concave"), (0, 2, "constrained")]
)
def test_no_neighbour_is_better(seed, count, integrator):
    message = assert_best_among_neighbours(seed, count, integrator).message
    assert "no other neighbour that meets their own constraints" in message
    assert not any(word in message for word in ("units", "grade", "effort", "wear"))


def test_with_the_teams_own_optimizer():
    def slsqp():
        return om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)

    assert_best_among_neighbours(1, 1, "constrained", subdriver=slsqp)


COMMAND = """
import openmdao.api as om
from openmdao_atc import ATCDriver, serve

own = om.Problem(reports=False)
formulas = ["f = 0.4 * n + (u - 1)**2", "y = n * u"]
own.model.add_subsystem("secret", om.ExecComp(formulas), promotes=["*"])
own.model.add_design_var("u", lower=0.5, upper=2.0)
own.model.add_design_var("n", lower=1, upper=9)
own.model.add_objective("f")
own.driver = ATCDriver(choices={"n": range(1, 10)})
serve(own, inputs=[], outputs=["y"])
"""


def test_a_neighbour_that_seems_to_lose_is_solved_for_a_command():
    Path("team.py").write_text(COMMAND)
    parts = {"team": PrivateElement(command=[sys.executable, "team.py"]), "top": "h = (y - 8)**2"}
    prob = model(parts, {}, objectives=("h",))
    assert run(prob).success
    prob.cleanup()
    # Minimizing over u leaves 0.4 n + (8 - n)**2 / (1 + n**2), which is least at n = 5.
    assert prob.get_val("y") == pytest.approx(5 * (1 + 5 * 8) / (1 + 5**2), rel=1e-4)


#: A team of another make. It has f = PRICES[k] + (y - k)**2, and marks no offer as a neighbour.
FOREIGN = """
import json, sys

PRICES, designs, held = [3.0, 2.5, 9.0], {}, 0
for line in sys.stdin:
    asked = json.loads(line)
    reply = {"outputs": [{"name": "y"}], "has_objective": True, "offers": ["choose"]}
    if asked["ask"] != "describe":
        k = held = designs.get(asked.get("design"), held)
        if asked["ask"] == "choose":
            barred = [k] + [designs[token] for token in asked["refused"] if HEEDS]
            k = next((other for other in range(3) if other not in barred), None)
        if k is None:
            reply = {"has_none": True}
        else:
            [t], [v], [w] = asked["targets"], asked["multipliers"], asked["weights"]
            y, designs[asked["as"]] = (k + v / 2 + w**2 * t) / (1 + w**2), k
            reply = {"outputs": [y], "objective": PRICES[k] + (y - k) ** 2, "change": 1e3}
    print(json.dumps({"atc": 1, **reply}), flush=True)
"""


@pytest.mark.parametrize("heeds_refusals", [True, False])
def test_offers_that_are_not_marked_are_solved_and_come_to_an_end(heeds_refusals):
    Path("team.py").write_text(f"HEEDS = {heeds_refusals}\n{FOREIGN}")
    parts = {"team": PrivateElement(command=[sys.executable, "team.py"]), "top": "h = (y - 2)**2"}
    prob = model(parts, {}, objectives=("h",))
    result = run(prob)
    prob.cleanup()
    assert result.success, result.message
    assert prob.get_val("y") == pytest.approx(1.5, rel=1e-3)
    assert ("are in doubt" in result.message) != heeds_refusals
