"""Random problems with a known optimum, in any units, whose partials can be spoiled."""

import numpy as np
import openmdao.api as om


class Part(om.ExplicitComponent):
    """`output = function(*inputs)`, where the model holds `(value + origin) / unit` for each."""

    def __init__(self, output, inputs, function, slopes, units, origins):
        super().__init__()
        self.output, self.reads, self.function, self.slopes = output, inputs, function, slopes
        self.units, self.origins = units, origins
        #: Input -> what its partial is multiplied by.
        self.spoiled = {}

    def setup(self):
        for name in self.reads:
            self.add_input(name, shape=self.units[name].size)
        self.add_output(self.output, shape=self.units[self.output].size)
        self.declare_partials("*", "*")

    def compute(self, inputs, outputs):
        value = self.function(*self.plain(inputs)) + self.origins[self.output]
        outputs[self.output] = value / self.units[self.output]

    def plain(self, inputs):
        return [inputs[name] * self.units[name] - self.origins[name] for name in self.reads]

    def compute_partials(self, inputs, partials):
        slopes = self.slopes(*self.plain(inputs))
        for name, slope in zip(self.reads, slopes):
            slope = np.atleast_2d(slope) * self.units[name] / self.units[self.output][:, None]
            partials[self.output, name] = slope * self.spoiled.get(name, 1.0)


class Planted:
    """A problem built around its optimum: `x` is shared, and `y = A x + a x**3` is a link.

    The objective's linear term is chosen so that the first-order conditions hold at `best`, with
    the first constraint active. Everything is convex but the link, which is mild.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        n = self.size = int(rng.integers(2, 6))
        self.best = best = rng.uniform(0.5, 2.0, n) * rng.choice([-1, 1], n)
        self.mixing, self.cubic = rng.normal(size=(n, n)), rng.uniform(0.0, 0.05, n)
        self.weights, self.centres = rng.uniform(0.5, 3.0, n), best + rng.normal(size=(2, n))
        self.wanted = self.link(best) + 0.2 * rng.normal(size=n)
        self.radii = ((best - self.centres) ** 2).sum(axis=1) + np.array([0.0, 5.0])
        self.linear = np.zeros(n)
        on_x, on_y = self.cost_slopes(best, self.link(best))
        price = rng.uniform(0.5, 2.0)
        self.linear = -on_x - on_y @ self.link_slope(best) - 2 * price * (best - self.centres[0])
        self.start = best + rng.normal(size=n)

    def link(self, x):
        return self.mixing @ x + self.cubic * x**3

    def link_slope(self, x):
        return self.mixing + np.diag(3 * self.cubic * x**2)

    def cost(self, x, y):
        step = x - self.best
        return 3 + self.weights @ step**2 + self.linear @ step + ((y - self.wanted) ** 2).sum()

    def cost_slopes(self, x, y):
        return 2 * self.weights * (x - self.best) + self.linear, 2 * (y - self.wanted)

    @property
    def optimum(self):
        return self.cost(self.best, self.link(self.best))

    def build(self, x, units_seed=None, decades=6, origins_seed=None):
        """A problem at `x`, not yet set up. Its `units` and `origins` restate every entry."""
        rng, sizes = (
            np.random.default_rng(units_seed),
            {"x": self.size, "y": self.size, "f": 1, "g": 2},
        )
        spread = 0 if units_seed is None else decades
        units = {name: 10 ** rng.uniform(-spread, spread, size) for name, size in sizes.items()}
        draw, moved = np.random.default_rng(origins_seed).integers, origins_seed is not None
        origins = {name: moved * draw(0, 2, n) * 10.0 ** draw(3, 7, n) for name, n in sizes.items()}
        stated = units, origins
        parts = {
            "link": Part("y", ["x"], self.link, lambda x: [self.link_slope(x)], *stated),
            "cost": Part("f", ["x", "y"], self.cost, self.cost_slopes, *stated),
            "limits": Part(
                "g",
                ["x"],
                lambda x: ((x - self.centres) ** 2).sum(axis=1),
                lambda x: [2 * (x - self.centres)],
                *stated,
            ),
        }
        prob = om.Problem(reports=False)
        for name, part in parts.items():
            prob.model.add_subsystem(name, part, promotes=["*"])
        prob.model.set_input_defaults("x", (x + origins["x"]) / units["x"])
        prob.model.add_design_var("x")
        prob.model.add_objective("f")
        prob.model.add_constraint("g", upper=(self.radii + origins["g"]) / units["g"])
        prob.units, prob.origins, prob.parts = units, origins, parts
        return prob
