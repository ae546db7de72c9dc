"""The whole model as a program for the check."""

import numpy as np

from openmdao_atc.model.derivatives.suspects import Suspect, find_suspects
from openmdao_atc.model.execution.whole import Whole
from openmdao_atc.nlp.check.evidence import Evidence
from openmdao_atc.nlp.program import Limits, Point
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.triplets import Triplets

# The least relative error that a model's own solvers are asked for.
_SOLVED = 1e-8


class WholeProgram:
    """A `CheckedProgram`, at the design at which the model is solved."""

    def __init__(self, whole: Whole) -> None:
        self._whole = whole
        rows = whole.structure.constraints
        self.limits = Limits(
            whole.lower,
            whole.upper,
            np.r_[-np.inf, rows.lower],
            np.r_[np.inf, rows.upper],
            whole.nominal,
            whole.stated,
        )
        #: The partials that the model's values contradict.
        self.suspects: list[Suspect] = []

    def evaluate(self, x: Vector) -> Vector:
        return self._whole.evaluate(x)

    def linearize(self) -> Triplets:
        return self._whole.linearize()

    def keep(self) -> None:
        self._whole.keep()

    def measure(self) -> Point:
        whole = self._whole
        whole.return_to_anchor()
        whole.kept = None
        x, values, jacobian = whole.design, whole.values(), whole.anchor()
        return Point(x, values, jacobian, np.sqrt(sum(own**2 for own in whole.noises.values())))

    def suspect_noise(self) -> bool:
        model = self._whole.model
        return any(model.ranks.exchange("suspect", model.codes.suspect()))

    def difference_suspects(self, evidence: Evidence) -> bool:
        whole = self._whole
        whole.return_to_anchor()
        scales = self._entry_scales(evidence)
        self.suspects = find_suspects(whole, scales)
        whole.difference(dict.fromkeys(suspect.leaf for suspect in self.suspects), scales)
        return bool(self.suspects)

    def unconverged(self, evidence: Evidence, correction: Vector) -> str:
        """Names a value that the model's own solvers left inconsistent, if that matters.

        `correction` is the Newton step that they left untaken.
        """
        whole = self._whole
        if not correction.any():
            return ""
        whole.return_to_anchor()
        effects = np.abs(whole.effect(correction))
        allowed = max(evidence.violation_allowed, _SOLVED)
        scales = np.maximum(evidence.row_scales, np.abs(evidence.base.values))
        # Where the objective is stationary in a value, an error shows only by its square.
        terms = whole.sensitivities.terms(whole.model.values)
        entry_scales = whole.structure.peaks(np.fmax(self._entry_scales(evidence), terms))
        errors = np.abs(correction) / entry_scales
        if (effects <= allowed * scales)[scales > 0].all():
            if largest(errors) > allowed**0.5:
                # A value that is zero for every design nearby has no scale but what cancels in it.
                upstream = whole.sensitivities.upstream_terms(whole.model.values)
                errors[np.abs(correction) <= _SOLVED * upstream] = 0.0
            if largest(errors) <= allowed**0.5:
                return ""
        return whole.structure.label(int(errors.argmax()))

    def _entry_scales(self, evidence: Evidence) -> Vector:
        """Per entry of the model, its value, or how far the variables' lengths move it."""
        values = self._whole.model.values
        of_design = np.zeros(values.size)
        of_design[self._whole.variables] = evidence.lengths
        scales = np.maximum(np.abs(values), self._whole.sensitivities.linear_change(of_design))
        return np.where(scales > 0, scales, 1.0)
