"""The one check. The whole model and an element's relaxed subproblem are both judged by it.

A feasible point must pass to first order, and then stand wide steps. Where noise swamps the slopes,
a fit to the values takes the place of both. At an infeasible point the check can prove a conflict.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Protocol

import numpy as np

from openmdao_atc.nlp.check.approach import Approach
from openmdao_atc.nlp.check.conflict import find_conflict
from openmdao_atc.nlp.check.cusp import probe_cusps
from openmdao_atc.nlp.check.downhill import Downhill
from openmdao_atc.nlp.check.error_bound import is_noisy, judge_by_values
from openmdao_atc.nlp.check.evidence import Evidence
from openmdao_atc.nlp.check.finding import Finding
from openmdao_atc.nlp.check.flat import probe_flat_variables
from openmdao_atc.nlp.check.inquiry import MOST_SUSPECT_PROBES, Budget, Inquiry
from openmdao_atc.nlp.lengths import Functions
from openmdao_atc.nlp.program import Point

# One to test the slopes, and one to aim. Each may cost a difference of every code.
_FEW_PROBES = 2


class CheckedProgram(Functions, Protocol):
    """Functions that can measure their derivatives anew where their values contradict them."""

    def measure(self) -> Point:
        """The point that is checked, with its Jacobian and noise as they are known now."""

    def suspect_noise(self) -> bool:
        """Look for noise in the next measurement. False if there is none to look for."""

    def difference_suspects(self, evidence: Evidence) -> bool:
        """From now on, difference the derivatives that may be wrong. False if there are none."""

    def keep(self) -> None:
        """The point that was evaluated last is better than the one that is checked."""


class Check:
    def __init__(
        self,
        program: CheckedProgram,
        approach: Approach | None,
        budget: Budget,
        with_penalty: Callable[[float], Functions] | None = None,
    ) -> None:
        """The `budget` is for the probes of first order. The others are few in any case.

        A relaxed subproblem has a penalty that is zero at the point, as is its gradient.
        `with_penalty` gives the program with a share of that. Wide steps are judged with all of it.
        """
        self._program = program
        self._approach = approach
        self._scales = approach.scales if approach else None
        self._budget = budget
        self._with_penalty = with_penalty

    def run(self, evidence: Evidence, suspects_conflict: bool = False) -> Finding:
        """Raises `AnalysisFailure` where derivatives have to be measured anew, and can't be."""
        program = self._program
        seeks = suspects_conflict and not evidence.is_feasible
        if seeks and (conflict := find_conflict(program, evidence, self._scales, self._budget)):
            return replace(self._judge(evidence), conflict=conflict)
        finding = self._judge(evidence)
        # Where values contradict slopes, noise is suspected first, and then the derivatives.
        is_refuted = evidence.is_feasible and not finding.passes
        if (finding.suspects_slopes or is_refuted) and program.suspect_noise():
            evidence = replace(evidence, base=program.measure(), probes=[])
            if evidence.base.noise.any() or (finding.suspects_slopes and not finding.passes):
                finding = self._judge_again(evidence)
            elif not finding.passes:  # The slopes were borne out, and are only more exact now.
                self._budget.left = max(self._budget.left, _FEW_PROBES)
                finding = self._judge(evidence)
        if finding.suspects_slopes and program.difference_suspects(evidence):
            finding = self._judge_again(replace(evidence, base=program.measure(), probes=[]))
        return finding

    def _judge_again(self, evidence: Evidence) -> Finding:
        needed = min(2 * evidence.base.x.size, MOST_SUSPECT_PROBES)
        self._budget = Budget(max(self._budget.left, needed))
        return self._judge(evidence)

    def _judge(self, evidence: Evidence) -> Finding:
        inquiry = Inquiry(self._program, evidence, self._scales, self._program.keep)
        if not evidence.is_feasible:
            # It isn't probed. A wrong derivative may be why it is infeasible, unless noise is.
            return Finding(inquiry, inquiry.optimality, not evidence.base.noise.any())
        if is_noisy(inquiry):
            self._budget.spend()
            return judge_by_values(self._wide, evidence, self._scales, self._program.keep)
        inquiry.run(self._budget)
        finding = Finding(inquiry, inquiry.optimality, inquiry.suspects_slopes)
        return self._over_wide_steps(finding) if finding.passes else finding

    @property
    def _wide(self) -> Functions:
        return self._with_penalty(1.0) if self._with_penalty else self._program

    def _over_wide_steps(self, finding: Finding) -> Finding:
        inquiry, descent = finding.inquiry, None
        inquiry.functions = self._wide
        flat = probe_flat_variables(inquiry)
        if flat.hidden.any():
            return Finding(inquiry, np.inf, True, flat=flat)
        if inquiry.better is None:
            probe_cusps(inquiry)
        if inquiry.better is None and self._with_penalty:
            alone = copy(inquiry)
            alone.functions = self._with_penalty(0.0)
            Downhill(alone, self._approach).search()
            descent = alone.better
        # A penalty only raises the objective, so it opens no way down.
        if inquiry.better is None and (descent is not None or not self._with_penalty):
            Downhill(inquiry, self._approach).search()
        return replace(finding, optimality=inquiry.optimality, flat=flat, descent=descent)
