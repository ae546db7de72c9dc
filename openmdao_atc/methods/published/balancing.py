"""Residual balancing (He, Yang and Wang, 2000), with a weight per link."""

import numpy as np

from openmdao_atc.methods.state import State
from openmdao_atc.numerics.arrays import Vector

# Residuals oscillate, so they are summed over a few rounds, and small imbalances are ignored.
_ROUNDS, _IMBALANCE = 4, 4.0
# The primal residual counts for more: it is held to `tol`, and the dual only to its square root.
_PRIMAL_FACTOR = 5.0
# Nonconvex subproblems diverge under smaller weights, and larger ones freeze the design.
_LEAST, _MOST = 0.02, 200.0
# Residuals below these shares of the largest one and of `tol` have converged: their ratio is noise.
_OF_LARGEST, _OF_TOL = 1e-2, 1e-3
# Weights change by this power of the residuals' ratio, so that they don't overshoot.
_DAMPING = 0.25


def balance(state: State, moved: Vector) -> None:
    """Raise a link's weight if its primal residual dominates, and lower it if the dual does.

    `moved` is how far the network's values went in this round.
    """
    network, memory = state.network, state.memory
    scales = np.maximum(1.0, np.abs(state.values[network.responses]))
    drift = state.weights**2 * np.abs(abs(network.matrix) @ moved)
    residuals = state.inconsistency / scales, drift * scales
    squares = [np.bincount(network.subjects, r**2, network.rows) for r in residuals]
    memory["residuals"] = memory.get("residuals", 0.0) + np.array(squares)
    if state.round % _ROUNDS:
        return
    primal, dual = np.sqrt(memory.pop("residuals"))[:, network.subjects]
    largest = max(_PRIMAL_FACTOR * primal.max(initial=0), dual.max(initial=0))
    floor = max(_OF_LARGEST * largest, _OF_TOL * state.tol)
    ratio = (_PRIMAL_FACTOR * primal + floor) / (dual + floor)
    is_imbalanced = np.abs(np.log(ratio)) > np.log(_IMBALANCE)
    factor = np.where(is_imbalanced, np.clip(ratio**_DAMPING, 0.5, 2), 1)
    state.weights = np.clip(state.weights * factor, _LEAST / scales, _MOST)
