"""A bound, by weak duality, on what the objective can still gain near a design.

Any multipliers, and any convex combination of the measured gradients, give a valid bound. The QP
only looks for good ones, so its failure can fail a design but never pass one.
"""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.nlp.check.evidence import CuttingPlane, Evidence
from openmdao_atc.nlp.qp import QP
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.triplets import Triplets

# No multiplier of a scaled row is sought above this.
_CEILING = 1e6
# In the QP, no radius counts as more than this many scales, or one variable would swamp the rows.
_WIDEST = 1e4


@dataclass(frozen=True)
class Bound:
    gain: float
    #: What that gain is relative to.
    objective_reference: float
    #: Of the functions in the Lagrangian: 1, then the constraints' multipliers.
    weights: Vector
    #: Per variable, its part of the gain, and how far it was taken to be able to move.
    shares: Vector
    radii: Vector

    @property
    def optimality(self) -> float:
        return self.gain / self.objective_reference


def least_bound(evidence: Evidence, weights: Vector, guessed_scales: Vector) -> Bound:
    """`weights` and `guessed_scales` are first guesses."""
    best = _bound(evidence, weights, np.zeros(len(evidence.probes)))
    for _ in range(3):
        if best.optimality <= 0.1 * evidence.allowed:
            break
        cuts = evidence.cuts(weights)
        objective_reference = evidence.objective_reference(weights, cuts)
        scales = np.minimum(
            evidence.radii(weights, cuts, objective_reference), _WIDEST * guessed_scales
        )
        if not (found := local_step(evidence, cuts, objective_reference, scales)):
            break
        _, weights, blend = found
        # A multiplier that is only the QP's rounding would be all the slope of some variable.
        effects = np.abs(weights) * (abs(evidence.base.jacobian) @ scales) / objective_reference
        tries = [
            _bound(evidence, np.r_[1.0, (weights * (effects > noise))[1:]], blend)
            for noise in (0.0, 1e-9, 1e-6)
        ]
        best = min(*tries, best, key=lambda bound: bound.optimality)
        if best.optimality <= evidence.allowed:
            break
    return best


def local_step(
    evidence: Evidence, cuts: list[CuttingPlane], objective_reference: float, scales: Vector
) -> tuple[Vector, Vector, Vector] | None:
    """The best step of the cutting-plane model, the functions' weights, and the cuts' blend."""
    base, limits, size = evidence.base, evidence.limits, scales.size
    span = limits.upper - limits.lower
    scales = np.where(span > 0, np.minimum(scales, span), 1e-300)
    matrix = base.jacobian.scaled(1.0, scales)
    norms = matrix.row_norms()
    norms[norms == 0] = 1.0
    met, count = base.values - evidence.signed_violations, norms.size
    # One more unknown lies above every cut, and above zero for the design's own gradient.
    planes = np.array([np.r_[cut.change * scales / objective_reference, -1.0] for cut in cuts])
    rows = [
        (0, 0, matrix.scaled(1 / norms)),
        (count, 0, Triplets.of(planes.reshape(len(cuts), size + 1))),
    ]
    with np.errstate(over="ignore"):
        program = QP(
            gradient=np.r_[evidence.gradient * scales / objective_reference, 1.0],
            hessian=Triplets.diagonal(np.r_[np.full(size, evidence.stiffness), 0.0]),
            matrix=Triplets.placed(rows, (count + len(cuts), size + 1)),
            lower=np.r_[(limits.row_lower - met) / norms, np.full(len(cuts), -np.inf)],
            upper=np.r_[
                (limits.row_upper - met) / norms, [cut.error / objective_reference for cut in cuts]
            ],
            least=np.r_[np.minimum(limits.lower - base.x, 0) / scales, 0.0],
            most=np.r_[np.maximum(limits.upper - base.x, 0) / scales, np.inf],
            ceiling=np.r_[np.full(count, _CEILING), np.full(len(cuts), np.inf)],
        )
    if not (solution := program.solve(1e-2) or program.solve(1e2)):
        return None
    weights = np.r_[1.0, (solution.multipliers[:count] * objective_reference / norms)[1:]]
    blend = np.maximum(solution.multipliers[count:], 0.0)
    return solution.step[:size] * scales, weights, blend / max(1.0, blend.sum())


def _bound(evidence: Evidence, weights: Vector, blend: Vector) -> Bound:
    base, limits = evidence.base, evidence.limits
    pressed = np.where(weights > 0, limits.row_upper, limits.row_lower)
    weights = np.r_[1.0, np.where(np.isfinite(pressed), weights, 0.0)[1:]]
    cuts = evidence.cuts(weights)
    objective_reference = evidence.objective_reference(weights, cuts)
    radii = evidence.radii(weights, cuts, objective_reference)
    slope = weights @ base.jacobian + sum(share * cut.change for share, cut in zip(blend, cuts))
    curvature = np.maximum(
        evidence.stiffness * objective_reference / radii / radii, np.finfo(float).tiny
    )
    with np.errstate(over="ignore", invalid="ignore"):
        room = np.minimum(limits.lower - base.x, 0), np.maximum(limits.upper - base.x, 0)
        best = np.clip(-slope / curvature, *room)
        shares = np.nan_to_num(-best * (slope + 0.5 * curvature * best), nan=np.inf)
    slack = np.abs(np.where(weights != 0, base.values - pressed, 0.0))[1:]
    gain = shares.sum() + np.abs(weights[1:]) @ slack + blend @ [cut.error for cut in cuts]
    return Bound(float(gain), objective_reference, weights, shares, radii)
