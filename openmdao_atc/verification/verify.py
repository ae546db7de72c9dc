"""The check, for any problem and after any driver."""

from contextlib import suppress
from numbers import Real

import numpy as np
import openmdao.api as om

from openmdao_atc.errors import AnalysisFailure, SetupError
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.execution.whole import Whole
from openmdao_atc.model.hooks.driver import targets_of
from openmdao_atc.model.hooks.problems import unobserved
from openmdao_atc.nlp.check.inquiry import Budget
from openmdao_atc.verification.check import ModelCheck, Verification

# Conjugate gradients need a probe per variable at worst. An optimum takes only a few.
_MOST_SOLVES = 200


def verify(prob: om.Problem, tol: float = 1e-6) -> Verification:
    """Judge whether the design that a problem holds is a feasible local optimum.

    It works after any driver or none, and leaves the model as it found it.

    Parameters
    ----------
    prob : Problem
        A problem that has been set up, with design variables, and an objective or targets.
    tol : float
        The relative tolerance.

    Returns
    -------
    Verification
        With `success`, `violation`, `optimality` and `message`.
    """
    if not isinstance(prob, om.Problem):
        raise TypeError(f"verify: takes an openmdao Problem, but got a {type(prob).__name__}.")
    if not isinstance(tol, Real) or not 0 < float(tol) < float("inf"):
        raise ValueError(f"verify: tol is {tol!r}, but must be a positive number, like 1e-6.")
    try:
        with unobserved(prob):
            model = Model(prob, targets=targets_of(prob.driver))
            for k in model.structure.private:
                raise SetupError(
                    f"'{model.structure.components[k].path}' is a PrivateElement, which can check "
                    "itself only at the multipliers of a run. Read the verdict of run_driver."
                )
            with model.borrowed(), model.ranks.together(), np.errstate(all="ignore"):
                given = model.snapshot()
                check = ModelCheck(Whole(model), float(tol), None, Budget(_MOST_SOLVES))
                found = check.run().verification
                # Components may keep what they last computed, which was for a probe.
                model.restore(given)
                with suppress(AnalysisFailure):
                    model.run_finally()
                return found
    except SetupError as error:
        error.args = (f"verify: {error}",)
        raise
