"""Keep the colourings that OpenMDAO finds during a run valid away from the start."""

from contextlib import ExitStack
from typing import Any

from openmdao.core.component import Component

from openmdao_atc.model.hooks.replacing import replaced

# A colouring drops partials below this share of the largest: OpenMDAO's default, and ours.
_USUAL_TOL, _ANY_SLOPE = 1e-25, 1e-200


def find_sparsity_exactly(component: Component, stack: ExitStack) -> None:
    """OpenMDAO finds a component's sparsity once, by differences, even for complex steps.

    A slope that is tiny at the start, as drag's is at rest, would be dropped for good.
    """
    colouring, find = component._coloring_info, component.compute_fd_sparsity
    is_due = colouring.dynamic and colouring.coloring is None and colouring.tol == _USUAL_TOL
    if is_due and colouring.method == "cs" and component._outputs._alloc_complex:

        def exactly(**settings: Any) -> Any:
            return find(**settings | {"method": "cs"})

        stack.enter_context(replaced(component, "compute_fd_sparsity", exactly))
        stack.enter_context(replaced(colouring, "tol", _ANY_SLOPE))
