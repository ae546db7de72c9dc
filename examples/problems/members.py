"""Random problems with counts and named grades, whose optima are known by enumeration."""

from itertools import product

import numpy as np
import openmdao.api as om
from scipy.optimize import minimize_scalar

_LISTS = {"count": range(1, 6), "grade": list("abc")}
CHOICES = {f"m{k}.{name}": own for k in range(2) for name, own in _LISTS.items()}


class Member(om.ExplicitComponent):
    """It has a count, a named grade and a size of its own, and reads a shared variable."""

    def __init__(self, data, is_discrete):
        super().__init__()
        self.data, self.is_discrete = data, is_discrete

    def setup(self):
        (self.add_discrete_input if self.is_discrete else self.add_input)("count", 2)
        self.add_discrete_input("grade", "b")
        self.add_input("size", 1.0)
        self.add_input("shared", 1.0)
        self.add_output("cost")
        self.add_output("use")
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        count = (discrete_inputs if self.is_discrete else inputs)["count"]
        assert not self.is_discrete or count in range(1, 6)
        outputs["cost"], outputs["use"] = member(
            self.data, count, discrete_inputs["grade"], inputs["size"], inputs["shared"]
        )


def member(data, count, grade, size, shared):
    demand, fixed, power, wanted, grades = data
    price, strength = grades[grade]
    cost = count * (fixed + price * size**power) + (shared - wanted) ** 2
    return cost, demand / (strength * count * size * (0.5 + shared))


def random_problem(seed):
    rng, members = np.random.default_rng(seed), []
    prob = om.Problem(reports=False)
    for k in range(2):
        grades = {name: tuple(rng.uniform(0.5, 2.0, 2)) for name in "abc"}
        members.append((*rng.uniform([3, 0.2, 1.3, 0.5], [10, 1.5, 2.2, 2.0]), grades))
        own = Member(members[-1], is_discrete=rng.random() < 0.5)
        prob.model.add_subsystem(f"m{k}", own, promotes=["shared"])
        prob.model.add_design_var(f"m{k}.count", lower=1, upper=5)
        prob.model.add_design_var(f"m{k}.grade")
        prob.model.add_design_var(f"m{k}.size", lower=0.2, upper=2.0)
        prob.model.add_constraint(f"m{k}.use", upper=1.0)
        prob.model.add_objective(f"m{k}.cost")
    prob.model.add_design_var("shared", lower=0.1, upper=3.0)

    def total(shared, picks):
        sizes = [max(member(d, *own, 1.0, shared)[1], 0.2) for d, own in zip(members, picks)]
        costs = (member(d, *own, size, shared)[0] for d, own, size in zip(members, picks, sizes))
        return sum(costs) + 1e6 * max(max(sizes) - 2.0, 0.0)  # It is convex in `shared`.

    every = product(product(range(1, 6), "abc"), repeat=2)
    settings = {"bounds": (0.1, 3.0), "options": {"xatol": 1e-7}}
    return prob, min(minimize_scalar(total, args=(own,), **settings).fun for own in every)
