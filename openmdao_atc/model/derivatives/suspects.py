"""Find the partials that a component's own values contradict."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.derivatives.partials import NOISE, Leaf
from openmdao_atc.model.execution.view import Model, as_failure
from openmdao_atc.model.execution.whole import Whole
from openmdao_atc.numerics.arrays import Vector, largest, signed_violation

# Difference steps, relative to a value's scale. Curvature spoils the long ones, noise the short
# ones, and a kink those on one side, so a partial is accepted if any of them confirms it.
_STEPS = (1e-6, -1e-6, 1e-8, 1e-4, -1e-4, 1e-2, -1e-2)
# A partial that is off by less than this share moves the objective by about its square.
_CLOSE = 1e-3
# The relative rounding error of a component's output.
_ROUNDING = 100 * np.finfo(float).eps
# A difference with a larger relative error than this is no evidence either way.
_RESOLVED = 0.1


@dataclass(frozen=True)
class Suspect:
    leaf: Leaf
    of: str
    wrt: str


def find_suspects(whole: Whole, scales: Vector) -> list[Suspect]:
    """The model must be solved. `scales` has one per entry."""
    model, solved = whole.model, whole.model.snapshot()

    def examine(leaf: Leaf) -> list[tuple[str, str]]:
        pairs: list[tuple[str, str]] = []
        try:
            with suppress(AnalysisFailure), as_failure():
                pairs += _contradicted(model, leaf, scales)
        finally:
            model.restore(solved)
        return pairs

    found = zip(whole.leaves, whole.ask(whole.leaves, examine))
    return [Suspect(leaf, *pair) for leaf, pairs in found for pair in pairs]


def _contradicted(model: Model, leaf: Leaf, scales: Vector) -> Iterator[tuple[str, str]]:
    structure, values = model.structure, model.values
    base, partials = leaf.residuals(), leaf.linearize()
    if (partials.columns == NOISE).any():  # Its partials are differences already.
        return
    rows = np.searchsorted(leaf.outputs, partials.rows)
    # A design variable in an output, as a dymos state is, has no residual that counts.
    places = {
        name: np.searchsorted(leaf.outputs, entries[~structure.is_design[entries]])
        for name, entries in leaf.results()
    }
    lower, upper = structure.bounds
    random = np.random.default_rng(0)
    rounding = _ROUNDING * np.abs(values[leaf.outputs])
    for wrt, entries in leaf.arguments():
        start, direction = values[entries], np.zeros(values.size)
        inward = np.where(upper[entries] - start >= start - lower[entries], 1.0, -1.0)
        direction[entries] = inward * scales[entries] * random.uniform(0.5, 1.0, entries.size)
        slopes = np.bincount(rows, partials.values * direction[partials.columns], base.size)
        unconfirmed, differences, responds = dict(places), {}, slopes != 0
        for step in _STEPS:
            moved = start + step * direction[entries]
            if unconfirmed and not signed_violation(moved, lower[entries], upper[entries]).any():
                values[entries] = moved
                with suppress(AnalysisFailure), as_failure():
                    if np.isfinite(change := leaf.residuals() - base).all():
                        differences[step] = change / step
                        responds |= change != 0
                values[entries] = start
                for of, at in list(unconfirmed.items()):
                    if responds[at].any():
                        own = {n: difference[at] for n, difference in differences.items()}
                        is_cleared = _is_confirmed(slopes[at], own, rounding[at])
                    else:  # Most pairs of a large component, so they are spared the full test.
                        is_cleared = max(_STEPS) in map(abs, differences)
                    if is_cleared:
                        del unconfirmed[of]
        for of, at in unconfirmed.items():
            if _agree([difference[at] for difference in differences.values()]):
                yield of, wrt


def _is_confirmed(slopes: Vector, differences: dict[float, Vector], rounding: Vector) -> bool:
    """Whether some difference confirms each slope, relative to the steepest of them."""
    steepest = max(map(largest, [slopes, *differences.values()]))
    confirmed = [
        np.abs(difference - slopes) <= _CLOSE * steepest + lost
        # A difference that is lost in rounding confirms nothing, unless it is of the longest step.
        for step, difference in differences.items()
        if (lost := largest(rounding / step)) < _RESOLVED * steepest or abs(step) == max(_STEPS)
    ]
    # Each entry may lie on a kink of its own, and have the slope of either side.
    return bool(confirmed and np.any(confirmed, axis=0).all())


def _agree(differences: list[Vector]) -> bool:
    """Differences that contradict each other, or that all vanish, show only noise."""
    return any(largest(a - b) < _RESOLVED * largest(a) for a, b in combinations(differences, 2))
