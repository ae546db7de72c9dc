"""Random convex models, judged against the optimum of their own matrices.

The mathematics is of order one. The OpenMDAO model hides that behind magnitudes and units.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import openmdao.api as om
import pytest
from scipy.optimize import minimize, nnls

from helpers import DRIVERS, run

METRES = {"m": 1.0, "cm": 0.01, "km": 1000.0, "ft": 0.3048}
BOUND = 1.5


@dataclass
class Quantity:
    """The model holds `magnitude * value`, in `units`."""

    name: str
    size: int
    magnitude: float
    units: str


@dataclass
class Read:
    source: Quantity
    indices: np.ndarray | None
    units: str

    @property
    def picks(self):
        return np.arange(self.source.size) if self.indices is None else self.indices

    @property
    def magnitude(self):
        return self.source.magnitude * METRES[self.source.units] / METRES[self.units]


@dataclass
class Quadratic:
    """`linear @ u + squares @ u**2 + constant`, where `u` is all that a discipline reads."""

    quantity: Quantity
    linear: np.ndarray
    squares: np.ndarray
    constant: np.ndarray

    def value(self, u):
        return self.linear @ u + self.squares @ u**2 + self.constant

    def slope(self, u):
        return self.linear + 2 * self.squares * u


class Discipline(om.ExplicitComponent):
    def __init__(self, reads, functions):
        super().__init__()
        self.reads, self.functions = reads, functions

    def setup(self):
        for read in self.reads:
            self.add_input(f"in_{read.source.name}", shape=read.picks.size, units=read.units)
        for function in self.functions:
            quantity = function.quantity
            self.add_output(quantity.name, np.zeros(quantity.size), units=quantity.units)
        self.declare_partials("*", "*")

    def gather(self, inputs):
        return np.concatenate([inputs[f"in_{r.source.name}"] / r.magnitude for r in self.reads])

    def compute(self, inputs, outputs):
        u = self.gather(inputs)
        for function in self.functions:
            outputs[function.quantity.name] = function.quantity.magnitude * function.value(u)

    def compute_partials(self, inputs, partials):
        u, edges = self.gather(inputs), np.cumsum([0] + [r.picks.size for r in self.reads])
        for function in self.functions:
            slope = function.quantity.magnitude * function.slope(u)
            for read, (first, last) in zip(self.reads, pairwise(edges)):
                pair = function.quantity.name, f"in_{read.source.name}"
                partials[pair] = slope[:, first:last] / read.magnitude


class RandomModel:
    """Affine links y, convex costs f, convex inequalities g and affine equalities h."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.count = count = rng.integers(2, 6)
        self.design = [self.quantity(f"x{k}") for k in range(count + rng.integers(0, 3))]
        self.links = [self.quantity(f"y{k}") for k in range(count)]
        self.size = sum(x.size for x in self.design)
        self.cost_magnitude = 10 ** rng.uniform(-3, 3)
        self.reads = [self.choose_reads(k) for k in range(count)]
        self.functions = [{"y": self.link(k), "f": self.cost(k)} for k in range(count)]
        self.maps = self.eliminate_links()
        self.add_constraints(feasible=rng.uniform(-1, 1, self.size))

    def quantity(self, name, size=None):
        rng = self.rng
        size = size or int(rng.integers(1, 4))
        return Quantity(name, size, 10 ** rng.uniform(-3, 3), str(rng.choice(list(METRES))))

    def choose_reads(self, k):
        """Every design variable is read whole somewhere, which makes the optimum unique."""
        rng = self.rng
        whole = self.design[k :: self.count]
        others = [x for x in self.design if x not in whole and rng.random() < 0.3]
        for j, link in enumerate(self.links):
            if j != k and (j == k - 1 or rng.random() < 0.3):
                others.append(link)
        reads = [Read(source, None, str(rng.choice(list(METRES)))) for source in whole + others]
        for read in reads[len(whole) :]:
            if rng.random() < 0.5:
                size = read.source.size
                picks = rng.permutation(size)[: rng.integers(1, size + 1)]
                read.indices = picks - size * rng.integers(0, 2, picks.size)
        return reads

    def link(self, k):
        """Feedback is a contraction, so that Gauss-Seidel converges."""
        rng, link = self.rng, self.links[k]
        fed = np.concatenate([[r.source in self.links] * r.picks.size for r in self.reads[k]])
        linear = rng.uniform(-1, 1, (link.size, fed.size))
        linear[:, fed] *= 0.8 / max(1, fed.sum())
        return Quadratic(link, linear, 0 * linear, rng.normal(size=link.size))

    def cost(self, k):
        width = sum(read.picks.size for read in self.reads[k])
        weights, target = self.rng.uniform(0.3, 3, (1, width)), self.rng.normal(size=width)
        quantity = Quantity(f"f{k}", 1, self.cost_magnitude, "m")
        return Quadratic(quantity, -2 * weights * target, weights, weights @ target**2 + 0.1)

    def eliminate_links(self):
        """Per discipline, the matrix that takes (x, 1) to what it reads."""
        quantities = self.design + self.links
        starts = np.cumsum([0] + [q.size for q in quantities])
        identity = np.eye(starts[-1])
        rows = {q.name: identity[a:b] for q, (a, b) in zip(quantities, pairwise(starts))}
        pickers = [np.vstack([rows[r.source.name][r.picks] for r in rs]) for rs in self.reads]
        links = [functions["y"] for functions in self.functions]
        system = identity.copy()
        system[self.size :] -= np.vstack([y.linear @ p for y, p in zip(links, pickers)])
        constants = np.concatenate([np.zeros(self.size), *(y.constant for y in links)])
        solution = np.linalg.solve(system, np.c_[identity[:, : self.size], constants])
        return [picker @ solution for picker in pickers]

    def add_constraints(self, feasible):
        rng, equalities = self.rng, 0
        for k, functions in enumerate(self.functions):
            u = self.maps[k] @ np.r_[feasible, 1]
            if rng.random() < 0.7:
                g = self.quantity(f"g{k}")
                squares = rng.uniform(0, 0.5, (g.size, u.size)) * rng.integers(0, 2)
                functions["g"] = Quadratic(g, rng.normal(size=squares.shape), squares, 0.0)
                functions["g"].constant = -functions["g"].value(u) - rng.uniform(0.1, 1, g.size)
            if rng.random() < 0.35 and equalities < self.size - 1:
                equalities += 1
                linear = rng.normal(size=(1, u.size))
                h = self.quantity(f"h{k}", 1)
                functions["h"] = Quadratic(h, linear, 0 * linear, -linear @ u)

    def evaluate(self, kind, x):
        """Values and slopes of all functions of one kind."""
        values, slopes = [np.zeros(0)], [np.zeros((0, self.size))]
        for functions, matrix in zip(self.functions, self.maps):
            if kind in functions:
                u = matrix @ np.r_[x, 1]
                values.append(functions[kind].value(u))
                slopes.append(functions[kind].slope(u) @ matrix[:, :-1])
        return np.concatenate(values), np.vstack(slopes)

    def optimum(self):
        """SLSQP's answer, certified by the optimality conditions of a convex problem."""
        x = minimize(
            lambda x: tuple(part.sum(axis=0) / 100 for part in self.evaluate("f", x)),
            np.zeros(self.size),
            jac=True,
            method="SLSQP",
            bounds=[(-BOUND, BOUND)] * self.size,
            constraints=[
                {
                    "type": sense,
                    "fun": lambda x, kind=kind: -self.evaluate(kind, x)[0],
                    "jac": lambda x, kind=kind: -self.evaluate(kind, x)[1],
                }
                for kind, sense in (("g", "ineq"), ("h", "eq"))
            ],
            options={"ftol": 1e-15, "maxiter": 500},
        ).x
        (f, df), (g, dg), (h, dh) = (self.evaluate(kind, x) for kind in "fgh")
        excess = np.r_[g, h, -h, x - BOUND, -x - BOUND]
        normals = np.vstack([dg, dh, -dh, np.eye(self.size), -np.eye(self.size)])
        active = np.vstack([normals[excess > -1e-7], np.zeros(self.size)])
        assert excess.max() < 1e-7
        assert nnls(active.T, -df.sum(axis=0))[1] < 1e-4
        return f.sum()

    def build(self):
        """The problem, and a random cut of it."""
        rng, prob = self.rng, om.Problem(reports=False)
        root = prob.model
        given = root.add_subsystem("given", om.IndepVarComp(), promotes=["*"])
        for x in self.design:
            given.add_output(x.name, x.magnitude * rng.uniform(-1, 1, x.size), units=x.units)
            scaling = {"ref": x.magnitude} if rng.random() < 0.5 else {}
            limit = BOUND * x.magnitude
            root.add_design_var(x.name, lower=-limit, upper=limit, **scaling)
        paths, group = [], None
        for k, (reads, functions) in enumerate(zip(self.reads, self.functions)):
            if group is None or rng.random() < 0.7:
                group, prefix = root, ""
                for name in (f"outer{k}", "inner")[: rng.integers(0, 3)]:
                    group = group.add_subsystem(name, om.Group(), promotes_outputs=["*"])
                    prefix += f"{name}."
            discipline = Discipline(reads, list(functions.values()))
            group.add_subsystem(f"d{k}", discipline, promotes_outputs=["*"])
            paths.append(f"{prefix}d{k}")
            for read in reads:
                name = read.source.name
                root.connect(name, f"{paths[-1]}.in_{name}", src_indices=read.indices)
            for kind, bound in (("g", "upper"), ("h", "equals")):
                if kind in functions:
                    quantity = functions[kind].quantity
                    scaling = {"ref": quantity.magnitude} if rng.random() < 0.5 else {}
                    root.add_constraint(quantity.name, **{bound: 0.0}, **scaling)
        costs = [f"f{k}" for k in range(self.count)]
        total = om.ExecComp("f = " + " + ".join(costs), units="m")
        root.add_subsystem("total", total, promotes=["*"])
        root.add_objective("f", ref=self.cost_magnitude if rng.random() < 0.5 else None)
        root.nonlinear_solver = om.NonlinearBlockGS(iprint=-1, maxiter=200, atol=0, rtol=1e-14)
        return prob, self.cut(paths)

    def cut(self, paths):
        order = self.rng.permutation(paths).tolist()
        return [
            None,
            paths,
            order[1:],
            {"left": order[::2], "right": order[1::2]},
        ][self.rng.integers(4)]


@pytest.mark.parametrize("seed", range(30))
def test_a_random_convex_model_reaches_its_optimum(seed):
    random = RandomModel(seed)
    optimum = random.optimum()
    prob, subsystems = random.build()
    result = run(prob, DRIVERS[seed % len(DRIVERS)], subsystems=subsystems, maxiter=60)
    assert result.exit_status == "SUCCESS", result.message
    x = np.concatenate([prob.get_val(x.name) / x.magnitude for x in random.design])
    assert random.evaluate("f", x)[0].sum() == pytest.approx(optimum, rel=1e-5)
    assert prob.get_val("f") == pytest.approx(optimum * random.cost_magnitude, rel=1e-5)
    excess = np.r_[random.evaluate("g", x)[0], abs(random.evaluate("h", x)[0]), abs(x) - BOUND]
    assert excess.max() <= 1e-4
