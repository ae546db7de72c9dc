"""Count the work of the user's components, from outside any driver."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import openmdao.api as om
from openmdao.core.component import Component


class Tally:
    """Calls by component path, in a model that has been set up.

    `delays` adds CPU seconds to each call of a subsystem, shared among its components.
    """

    def __init__(self, model: om.Group, delays: Mapping[str, float]) -> None:
        self.evaluations: Counter[str] = Counter()
        self.gradients: Counter[str] = Counter()
        #: Calls of matrix-free products, and of components' own `solve_linear`.
        self.products: Counter[str] = Counter()
        self.linear_solves: Counter[str] = Counter()
        components = {
            component.pathname: component
            for component in model.system_iter(recurse=True, typ=Component)
            if not isinstance(component, om.IndepVarComp)
        }
        added: dict[str, float] = {}
        for subsystem, seconds in delays.items():
            inside = [path for path in components if f"{path}.".startswith(f"{subsystem}.")]
            added |= {path: seconds / len(inside) for path in inside}
        counters = {
            "_solve_nonlinear": self.evaluations,
            "_apply_nonlinear": self.evaluations,
            "_linearize": self.gradients,
        }
        for path, component in components.items():
            for name, counter in counters.items():
                method = _counted(getattr(component, name), counter, path, added.get(path, 0.0))
                setattr(component, name, method)
            if component.matrix_free:
                component._apply_linear = _counted(component._apply_linear, self.products, path, 0)
            own_solve = getattr(type(component), "solve_linear", None)
            if own_solve not in (None, om.ImplicitComponent.solve_linear):
                solve = _counted(component._solve_linear, self.linear_solves, path, 0)
                component._solve_linear = solve


def _counted(
    method: Callable[..., Any], counter: Counter[str], path: str, delay: float
) -> Callable[..., Any]:
    def counted(*args: Any, **kwargs: Any) -> Any:
        counter[path] += 1
        if delay:
            until = time.thread_time() + delay
            while time.thread_time() < until:
                pass
        return method(*args, **kwargs)

    return counted
