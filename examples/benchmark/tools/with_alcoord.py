"""Solve a split with alcoord, which leaves the subproblems to us: SLSQP with exact gradients."""

from typing import Any

import numpy as np
from alcoord import DimensionConverter, InnerLoop, OuterLoop
from scipy.optimize import minimize

from ..traffic import size
from .calls import Calls
from .splits import Split

SETTINGS = [
    {"weight": weight, "beta": beta, "single_pass": single_pass, "tol": tol}
    for single_pass in (True, False)
    for weight in (0.1, 0.3, 1.0)
    for beta in (1.0, 1.1, 1.5)
    for tol in (1e-5, 1e-6)
]


def _solve_element(
    local_shared_var_target: np.ndarray,
    lagrange_est: np.ndarray,
    penalty_weight: np.ndarray,
    local_var_idx: list[int],
    local_shared_var_idx: list[int],
    initial_guess: np.ndarray,
    args: tuple[Split, Calls],
) -> dict[str, Any]:
    split, calls = args
    element, everything = calls.element, list(split.variables)
    names = [everything[i] for i in local_var_idx]
    inputs = [names.index(name) for name in element.inputs]
    shared = [names.index(everything[i]) for i in local_shared_var_idx]
    identity = np.eye(len(names))

    def jacobian(x: np.ndarray) -> np.ndarray:
        return calls.jacobian(x[inputs]) @ identity[inputs]

    def cost(x: np.ndarray) -> float:
        gap = local_shared_var_target - x[shared]
        return calls.values(x[inputs])[0] + lagrange_est @ gap + penalty_weight**2 @ gap**2

    def slope(x: np.ndarray) -> np.ndarray:
        gap = local_shared_var_target - x[shared]
        return jacobian(x)[0] - (lagrange_est + 2 * penalty_weight**2 * gap) @ identity[shared]

    constraints = [
        {
            "type": "ineq",
            "fun": lambda x: -calls.values(x[inputs])[2:],
            "jac": lambda x: -jacobian(x)[2:],
        }
    ]
    if element.response:
        k = names.index(element.response)
        constraints.append(
            {
                "type": "eq",
                "fun": lambda x: calls.values(x[inputs])[1] - x[k],
                "jac": lambda x: jacobian(x)[1] - identity[k],
            }
        )
    bounds = [split.variables[name][::2] for name in names]
    found = minimize(
        cost,
        initial_guess,
        jac=slope,
        method="SLSQP",
        bounds=bounds,
        constraints=constraints,
        tol=1e-12,
    )
    reply = {"objective": found.fun, "design var": found.x}
    calls.bytes += size((local_shared_var_target, lagrange_est, penalty_weight, reply))
    return reply


def solve(
    split: Split, calls: list[Calls], weight: float, beta: float, single_pass: bool, tol: float
) -> tuple[dict[str, float], int, bool]:
    """The design, the outer iterations, and whether the tool says that it converged."""
    uses = [[int(name in e.names) for name in split.variables] for e in split.elements]
    inner = InnerLoop(
        DimensionConverter(dependency_matrix=uses, dim_all_var=len(split.variables)),
        {
            k: {"optim type": "NLP", "function": _solve_element, "args": (split, each)}
            for k, each in enumerate(calls)
        },
        np.array([start for _, start, _ in split.variables.values()]),
        skip_inner_loop=single_pass,
        tol_inner=tol / 100,
    )
    outer = OuterLoop(inner, initial_weight=weight, weight_update_coefficient=beta, tol_outer=tol)
    return dict(zip(split.variables, outer.run()["design vars"])), inner.outer_counter, True
