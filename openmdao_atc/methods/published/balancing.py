"""Residual balancing (He, Yang and Wang, 2000): weights that find their own level."""

import numpy as np

from openmdao_atc.methods.state import State
from openmdao_atc.numerics.arrays import Vector

# Residuals oscillate, so they are summed over a few rounds, and small imbalances are ignored.
_ROUNDS, _IMBALANCE = 4, 4.0
# The inconsistency counts for more: it is held to `tol`, and optimality only to its square root.
_FAVOUR = 5.0
_LEAST, _MOST = 0.02, 200.0


def balance(state: State, moved: Vector) -> None:
    """Stiffen a link whose holders disagree, and soften one that agrees while it drifts.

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
    apart, drifting = np.sqrt(memory.pop("residuals"))[:, network.subjects]
    # A link at rest has no say.
    floor = max(
        1e-2 * max(_FAVOUR * apart.max(initial=0), drifting.max(initial=0)), 1e-3 * state.tol
    )
    ratio = (_FAVOUR * apart + floor) / (drifting + floor)
    factor = np.where(np.abs(np.log(ratio)) > np.log(_IMBALANCE), np.clip(ratio**0.25, 0.5, 2), 1)
    state.weights = np.clip(state.weights * factor, _LEAST / scales, _MOST)
