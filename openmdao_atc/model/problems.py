"""Problems and drivers of our own that live under the user's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core import problem as problem_module

from openmdao_atc.numerics.arrays import Matrix


class InnerSLSQP(om.ScipyOptimizeDriver):
    """SLSQP that gets its totals as one matrix product, instead of a linear solve per variable."""

    def __init__(self) -> None:
        super().__init__(
            optimizer="SLSQP",
            disp=False,
            singular_jac_behavior="ignore",
            invalid_desvar_behavior="ignore",
        )
        self.totals: Callable[[], dict[str, Matrix]] | None = None

    def _compute_totals(self, of: Any = None, *args: Any, **kwargs: Any) -> Any:
        if (
            self.totals is None
            or of is not self._obj_and_nlcons
            or self.recording_options["record_derivatives"]
        ):
            return super()._compute_totals(of, *args, **kwargs)
        totals = self.totals()
        return np.vstack([totals[name] for name in of])


def inner_problem(parent: om.Problem, name: str) -> om.Problem:
    """A serial problem with no reports. Once set up with `parent`, its files go in the parent's."""
    # Names need only differ within one parent, but OpenMDAO keeps one list for the whole process,
    # warns of repeats, and numbers the user's next problem by its length.
    names = problem_module._problem_names
    known, names[:] = list(names), []
    try:
        problem = om.Problem(
            name=name, reports=False, comm=parent.comm, work_dir=parent.options["work_dir"]
        )
    finally:
        names[:] = known
    problem.options["group_by_pre_opt_post"] = False
    return problem
