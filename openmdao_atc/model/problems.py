"""Problems of our own that live under the user's."""

import openmdao.api as om
from openmdao.core import problem as problem_module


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
