"""A convex problem of any size, for measuring how a method grows with the number of elements."""

import time
from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om

from .case import Case

_SHARED = 3  # variables that every node reads
_FLOWS = 2  # outputs that a node sends to the next
_DEFAULT_OPTIMUM = 19.873268524


class Node(om.ExplicitComponent):
    """One element, with local variables x, shared variables s and inflow u.

    ``outflow = A x + B s + C u`` is affine and the other outputs are convex::

        cost = sum(w cosh(x - x0)) - sum(w) + |outflow - demand|**2 / 2 + |s - s0|**2
        load = log(P exp(x)) - Q s
    """

    def initialize(self) -> None:
        self.options.declare("size", types=int, lower=1, desc="Number of local variables.")
        self.options.declare("seed", types=tuple, desc="Seed of the random coefficients.")
        self.options.declare("delay", default=0.0, lower=0.0, desc="CPU seconds added per call.")

    def setup(self) -> None:
        size = self.options["size"]
        loads = max(1, size // 2)
        rng = np.random.default_rng(self.options["seed"])
        self._w = rng.uniform(1.0, 3.0, size)
        self._x0 = rng.uniform(0.0, 1.5, size)
        self._s0 = rng.uniform(0.0, 0.5, _SHARED)
        self._demand = rng.uniform(-1.0, 1.0, _FLOWS)
        self._A = rng.normal(0.0, size**-0.5, (_FLOWS, size))
        self._B = rng.normal(0.0, 0.5, (_FLOWS, _SHARED))
        # Absolute row sums below one make the solver loop a contraction.
        self._C = rng.uniform(-0.3, 0.3, (_FLOWS, _FLOWS))
        self._P = rng.dirichlet(np.full(size, 0.2), loads)
        self._Q = 0.25 * rng.dirichlet(np.ones(_SHARED), loads)

        self.add_input("x", np.zeros(size))
        self.add_input("shared", np.zeros(_SHARED))
        self.add_input("inflow", np.zeros(_FLOWS))
        self.add_output("outflow", np.zeros(_FLOWS))
        self.add_output("cost")
        self.add_output("load", np.zeros(loads))

        self.declare_partials("outflow", "x", val=self._A)
        self.declare_partials("outflow", "shared", val=self._B)
        self.declare_partials("outflow", "inflow", val=self._C)
        self.declare_partials("cost", "*")
        self.declare_partials("load", "x")
        self.declare_partials("load", "shared", val=-self._Q)

    def compute(self, inputs: Any, outputs: Any) -> None:
        _spin(self.options["delay"])
        x, s = inputs["x"], inputs["shared"]
        outflow = self._outflow(inputs)
        excess = outflow - self._demand
        outputs["outflow"] = outflow
        outputs["cost"] = (
            self._w @ (np.cosh(x - self._x0) - 1)
            + excess @ excess / 2
            + np.sum((s - self._s0) ** 2)
        )
        outputs["load"] = np.log(self._P @ np.exp(x)) - self._Q @ s

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        _spin(self.options["delay"])
        x, s = inputs["x"], inputs["shared"]
        excess = self._outflow(inputs) - self._demand
        terms = self._P * np.exp(x)
        partials["cost", "x"] = self._w * np.sinh(x - self._x0) + excess @ self._A
        partials["cost", "shared"] = 2 * (s - self._s0) + excess @ self._B
        partials["cost", "inflow"] = excess @ self._C
        partials["load", "x"] = terms / terms.sum(axis=1, keepdims=True)

    def _outflow(self, inputs: Any) -> np.ndarray:
        return self._A @ inputs["x"] + self._B @ inputs["shared"] + self._C @ inputs["inflow"]


def _spin(seconds: float) -> None:
    """Occupy a core, as a real analysis would and a sleep would not."""
    start = time.thread_time()
    while time.thread_time() - start < seconds:
        pass


def _build(elements: int, size: int, seed: int, delay: float) -> om.Problem:
    prob = om.Problem(reports=False)
    model = prob.model

    loop = model.add_subsystem("network", om.Group(), promotes_inputs=["shared"])
    loop.nonlinear_solver = om.NonlinearBlockGS(atol=1e-12, rtol=1e-15, maxiter=80, iprint=-1)
    loop.linear_solver = om.DirectSolver()
    costs = [f"cost{i}" for i in range(elements)]
    model.add_subsystem("total", om.AddSubtractComp("cost", costs))

    for i, cost in enumerate(costs):
        node = Node(size=size, seed=(seed, i), delay=delay)
        loop.add_subsystem(f"node{i}", node, promotes_inputs=["shared"])
        loop.connect(f"node{(i - 1) % elements}.outflow", f"node{i}.inflow")
        model.connect(f"network.node{i}.cost", f"total.{cost}")
        model.add_design_var(f"network.node{i}.x", lower=-2.0, upper=2.0)
        model.add_constraint(f"network.node{i}.load", upper=0.5)

    model.add_design_var("shared", lower=-2.0, upper=2.0)
    model.add_objective("total.cost")
    return prob


def network(elements: int = 8, size: int = 20, seed: int = 0, delay: float = 0.0) -> Case:
    """A closed chain of nodes, each with ``size`` variables and ``size // 2`` constraints.

    All nodes share three more variables, and each reads two outputs of the one before it.
    ``delay`` is the CPU time, in seconds, added whenever a node is evaluated or linearized.
    The optimum is unique, and is recorded for the default ``elements``, ``size`` and ``seed``.
    """
    if elements < 2:
        raise ValueError(f"network: elements must be at least 2, not {elements}.")
    return Case(
        name=f"network_{elements}x{size}",
        build=partial(_build, elements, size, seed, delay),
        subsystems=[f"network.node{i}" for i in range(elements)],
        optimum=_DEFAULT_OPTIMUM if (elements, size, seed) == (8, 20, 0) else None,
    )
