"""Tell whether a component needs the other ranks of its communicator."""

from functools import cache
from types import CodeType

import openmdao.api as om
from openmdao.core.component import Component

_SIGNS = {"comm", "MPI", "PETSc", "COMM_WORLD"}


def is_portable(component: Component) -> bool:
    """Whether one rank can run it alone. A false answer merely makes all its ranks run it."""
    colours = component._coloring_info.dynamic and not isinstance(component, om.ExecComp)
    if colours or component._run_root_only() or component._num_par_fd > 1:
        return False
    if component._rec_mgr._recorders or component._has_distrib_vars:
        return False
    own = (value for name, value in vars(component).items() if name not in _usual_attributes())
    options = (option["val"] for option in component.options._dict.values())
    if any(hasattr(held, "comm") or hasattr(held, "allreduce") for held in (*own, *options)):
        return False
    return not any(map(_mentions_ranks, type(component).__mro__))


@cache
def _usual_attributes() -> frozenset[str]:
    return frozenset([*vars(om.ExplicitComponent()), *vars(om.ImplicitComponent())])


@cache
def _mentions_ranks(kind: type) -> bool:
    if kind.__module__.startswith(("openmdao.core", "openmdao.components")):
        return False
    functions = (getattr(member, "__wrapped__", member) for member in vars(kind).values())
    return any(_mentions(f.__code__) for f in functions if hasattr(f, "__code__"))


def _mentions(code: CodeType) -> bool:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return not _SIGNS.isdisjoint([*code.co_names, *code.co_freevars]) or any(map(_mentions, inner))
