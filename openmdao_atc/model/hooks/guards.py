"""Watch the user's code during a run: count its products, and make its ranks fail together.

A rank that raised alone would leave the others waiting.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import openmdao.api as om
from openmdao.core.component import Component

from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.hooks.colouring import find_sparsity_exactly
from openmdao_atc.model.hooks.replacing import replaced
from openmdao_atc.model.structure.inventory import STEPS, Inventory

_PRODUCTS = ("compute_jacvec_product", "apply_linear")


@dataclass
class Meter:
    """What derivatives have cost on this rank."""

    products: int = 0
    linear_solves: int = 0


@contextmanager
def guarded(inventory: Inventory, meter: Meter) -> Iterator[None]:
    everyone = inventory.ranks
    with ExitStack() as stack:
        for path, system in inventory.systems.items():
            part = inventory.parts[path]
            # Parallel differences split a communicator, and its parts make different calls.
            crew = everyone.among(part.ranks) if system.comm.size == len(part.ranks) > 1 else None
            if part.children is None and (crew or part.is_matrix_free):
                watch = _watched(system, meter, everyone, crew)
                stack.enter_context(replaced(system, "_call_user_function", watch))
            elif part.is_parallel and crew:
                _hold_back_errors(system, crew, stack)
            if part.children is None:
                find_sparsity_exactly(system, stack)
        if inventory.is_spread:
            stack.enter_context(everyone.deferring_interrupts())
        yield


def _watched(component: Component, meter: Meter, everyone: Ranks, crew: Ranks | None) -> Any:
    call = component._call_user_function

    @contextmanager
    def watch(name: str, *args: Any, **kwargs: Any) -> Iterator[None]:
        meter.products += name in _PRODUCTS
        # A portable component may be running on only some of its ranks.
        running = crew if not crew or crew.members <= everyone.current.members else everyone.current
        with running.together() if running else nullcontext(), call(name, *args, **kwargs):
            yield

    return watch


def _hold_back_errors(group: om.ParallelGroup, crew: Ranks, stack: ExitStack) -> None:
    """A child's error waits until the whole Group has done its step, on all its ranks."""
    pending: list[list[BaseException]] = []

    def of_group(step: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> None:
            pending.append([])
            with crew.together():
                try:
                    step(*args, **kwargs)
                finally:
                    if errors := pending.pop():
                        raise errors[0]

        return run

    def of_child(step: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> None:
            try:
                step(*args, **kwargs)
            except BaseException as error:
                if not pending:
                    raise
                pending[-1].append(error)

        return run

    for system, wrap in [(group, of_group), *((s, of_child) for s in group._subsystems_myproc)]:
        for name in STEPS:
            stack.enter_context(replaced(system, name, wrap(getattr(system, name))))
