"""The second-order model of a Lagrangian, in scaled variables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmdao_atc.nlp.hessians.curvature import Curvature, estimate
from openmdao_atc.nlp.hessians.kinks import Kinks, find_kinks
from openmdao_atc.nlp.hessians.secants import Secants, alike
from openmdao_atc.nlp.program import Point
from openmdao_atc.numerics.arrays import Vector, join, spans
from openmdao_atc.numerics.triplets import Triplets


@dataclass(frozen=True)
class Hessian:
    """`fitted + inner.T @ outer @ inner`, with cutting planes at kinks.

    The second term is known exactly, as a penalty's is. Multiplied out, it would be dense.
    """

    fitted: Curvature
    kinks: Kinks
    inner: Triplets
    outer: Triplets

    @classmethod
    def of_blocks(
        cls, histories: Sequence[Sequence[Point]], weights: Sequence[Vector], scales: Vector
    ) -> "Hessian":
        """Of a partially separable function (Griewank and Toint, 1982).

        Each block has its own variables, its linearizations, oldest first, and the weights of its
        functions. Any variables after the last block's enter linearly.
        """
        places = spans(history[-1].x.size for history in histories)
        linear = Triplets.diagonal(np.zeros(scales.size - places[-1].stop))
        fitted, kinks = {len(places): Curvature.of(linear)}, []
        for blocks in alike(histories):
            columns = join((np.arange(places[b].start, places[b].stop) for b in blocks), int)
            secants = Secants([histories[b] for b in blocks], scales[columns])
            own_weights = join(weights[b] for b in blocks)
            found, crossing = find_kinks(secants, own_weights)
            fitted.update(zip(blocks, estimate(secants, own_weights, crossing)))
            kinks.append((columns, found))
        return cls(
            fitted=Curvature.joined([fitted[b] for b in sorted(fitted)]),
            kinks=Kinks.gathered(kinks, scales.size),
            inner=Triplets.placed([], (0, scales.size)),
            outer=Triplets.placed([], (0, 0)),
        )

    def scaled(self, factor: float) -> "Hessian":
        kinks = Kinks(self.kinks.slopes.scaled(factor), self.kinks.gaps * factor)
        return Hessian(self.fitted.scaled(factor), kinks, self.inner, self.outer.scaled(factor))

    def plus(self, convex: Triplets) -> "Hessian":
        return Hessian(self.fitted.plus(convex), self.kinks, self.inner, self.outer)

    def change(self, step: Vector) -> float:
        """What the step adds to the function, beyond its linear model."""
        inner = self.inner @ step
        quadratic = step @ (self.fitted @ step) + inner @ (self.outer @ inner)
        return 0.5 * float(quadratic) + self.kinks.cost(step)
