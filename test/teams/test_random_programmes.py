"""Random models, in the open and as private teams. SciPy judges each verdict from the formulas."""

import numpy as np
import openmdao.api as om
import pytest
from scipy.optimize import minimize

from openmdao_atc import ATCDriver, PrivateElement

KINDS = ["constant", "saddle", "conflict", "rounded", "choice"]
COUNTS = range(1, 7)
# What a code's printed output is offset by, and the decimals that it prints.
OFFSET, DECIMALS = 1e5, 3


class Programme:
    """Two teams share `x`. Each has a variable `u`, and their outputs must add up to a demand.

    Team 0 also carries a constant load, and with `choice` has a count `n`. The design is
    `(x, u0, u1)`.
    """

    def __init__(self, kind, seed):
        rng, self.kind = np.random.default_rng([KINDS.index(kind), seed]), kind
        self.follows, self.mixes = rng.uniform(0.2, 0.6, (2, 2, 2))
        self.hessians = [np.diag(rng.uniform(1, 3, 2)) for _ in range(2)]
        self.slopes, self.start = rng.normal(size=(2, 2)), rng.uniform(-1, 1, 4)
        self.demand, self.load, self.price = rng.uniform(1, 3), 1.0, rng.uniform(0.05, 0.4)
        if kind == "saddle":  # Symmetric in the entries of x, as its start is.
            twist = rng.uniform(3, 6) if seed % 3 else rng.uniform(0.5, 1.5)
            self.hessians = [np.array([[0, twist], [twist, 0]]), 2 * np.eye(2)]
            for pairs in (self.follows, self.mixes, self.slopes):
                pairs[:, 1] = pairs[:, 0]
            self.start[1] = self.start[0]
        if kind == "constant":
            self.load = rng.uniform(1.5, 3.5) if seed % 3 else rng.uniform(4.5, 6)
        if kind == "conflict":
            self.demand = (4 + 2 * self.mixes.sum()) * (1.1 if seed % 3 else 0.95)

    def functions(self, k, x, u, load, n):
        """Of team `k`: its cost, its output, and two margins that must not be positive."""
        cost = 5 + (u - self.follows[k] @ x) ** 2 + self.slopes[k] @ x
        cost += x @ self.hessians[k] @ x / 2 + (k == 0) * (self.price * n + load)
        output = (1 + (k == 0) * (n - 1) / 2) * u + self.mixes[k] @ x
        return cost, output, (k == 0) * (0.3 * load - u) - (k != 0), load - 4

    def totals(self, z, n):
        first, second = (self.functions(k, z[:2], z[2 + k], self.load, n) for k in range(2))
        margins = [self.demand - first[1] - second[1], *first[2:]]
        return first[0] + second[0], np.array(margins)

    def least(self, start, n, radius=4.0):
        """The least cost within a box about `start`, or infinity if no design there is feasible."""
        found = minimize(
            lambda z: self.totals(z, n)[0],
            np.clip(start + 0.1 * np.array([1, -1, 0, 0]), -2, 2),
            bounds=np.clip([start - radius, start + radius], -2, 2).T,
            constraints={"type": "ineq", "fun": lambda z: -self.totals(z, n)[1]},
            method="SLSQP",
            tol=1e-12,
        )
        return found.fun if self.totals(found.x, n)[1].max() < 1e-7 else np.inf


class Analysis(om.ExplicitComponent):
    def __init__(self, programme, k):
        super().__init__()
        self.programme, self.k, self.is_rounded = programme, k, programme.kind == "rounded" and k

    def setup(self):
        self.add_input("x", self.programme.start[:2])
        self.add_input(f"u{self.k}", self.programme.start[2 + self.k])
        self.add_input("load", 1.0)
        self.add_input(f"n{self.k}", 1.0)
        for name in ("cost", "y", "strength", "rating"):
            self.add_output(f"{name}{self.k}")
        self.declare_partials("*", "*", method="fd" if self.is_rounded else "cs")

    def compute(self, inputs, outputs):
        scalars = (inputs[name][0] for name in (f"u{self.k}", "load", f"n{self.k}"))
        found = list(self.programme.functions(self.k, inputs["x"], *scalars))
        found[1] = round(found[1] + OFFSET, DECIMALS) if self.is_rounded else found[1]
        for name, value in zip(("cost", "y", "strength", "rating"), found):
            outputs[f"{name}{self.k}"] = value


def solve(programme, is_private):
    """The result, the design and the count."""
    prob, owners, choices = om.Problem(reports=False), [], {}
    prob.model.add_subsystem("given", om.IndepVarComp("load", programme.load), promotes=["*"])
    for k in range(2):
        own = om.Problem(reports=False)
        own.model.add_subsystem("analysis", Analysis(programme, k), promotes=["*"])
        own.model.add_design_var(f"u{k}", lower=-2, upper=2)
        own.model.add_objective(f"cost{k}")
        if k == 0:
            own.model.add_constraint("strength0", upper=0.0)
            own.model.add_constraint("rating0", upper=0.0)
        if k == 0 and programme.kind == "choice":
            own.model.add_design_var("n0", lower=COUNTS[0], upper=COUNTS[-1])
            choices = {"n0": list(COUNTS)}
            own.driver = ATCDriver(choices=choices)
        if k == 0 and programme.kind == "constant" and is_private:
            own.model.add_design_var("load", lower=0.5, upper=9.0)  # It would like less.
        part = PrivateElement(own, ["x", "load"], [f"y{k}"]) if is_private else own.model
        prob.model.add_subsystem(f"team{k}", part, promotes=["*"])
        owners.append(own if is_private else prob)
    offset = OFFSET * (programme.kind == "rounded")
    prob.model.add_subsystem("top", om.ExecComp(f"supply = y0 + y1 - {offset}"), promotes=["*"])
    prob.model.add_constraint("supply", lower=programme.demand)
    prob.model.add_design_var("x", lower=-2, upper=2)
    prob.model.set_input_defaults("x", programme.start[:2])
    cut = {} if is_private else {"subsystems": ["team*"], "choices": choices}
    prob.driver = ATCDriver(disp=False, maxiter=50 if is_private else 150, **cut)
    result = prob.setup().run_driver()
    design = np.r_[prob.get_val("x"), owners[0].get_val("u0"), owners[1].get_val("u1")]
    return result, design, owners[0].get_val("n0").item()


@pytest.mark.parametrize("is_private", [False, True], ids=["open", "private"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_no_verdict_is_false(kind, seed, is_private):
    programme = Programme(kind, seed)
    result, design, n = solve(programme, is_private)
    # The constraints are linear, so what one search finds infeasible is so.
    is_feasible = programme.least(design, n) < np.inf
    if not is_feasible:
        assert not result.success
        return
    # Teams with a noisy code may fail to agree, and say so.
    if kind == "rounded" and is_private and result.exit_status in ("NOT_OPTIMAL", "MAX_ITER"):
        return
    assert result.success, result.message
    (cost, margins), accuracy = programme.totals(design, n), 1e-2 if kind == "rounded" else 1e-4
    assert margins.max() < accuracy
    assert cost < programme.least(design, n, radius=0.5) + accuracy * abs(cost)
    for other in {n - 1, n + 1} & set(COUNTS) if kind == "choice" else ():
        assert cost < programme.least(design, other) + accuracy * abs(cost)
