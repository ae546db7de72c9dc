"""What OpenMDAO runs only before or after the design loop is skipped within it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from openmdao.core.system import System

from openmdao_atc.model.hooks.replacing import replaced
from openmdao_atc.model.structure.description import Node, Structure
from openmdao_atc.model.structure.wiring import Wiring


class OutsideLoop:
    def __init__(self, structure: Structure, wiring: Wiring) -> None:
        root = wiring.inventory.root
        index = {c.path: k for k, c in enumerate(structure.components) if not c.block}

        def outermost(paths: set[str] | None, idle: set[int]) -> list[System]:
            chosen = {index[path] for path in paths or () if path in index} & idle

            def below(node: Node) -> Iterator[Node]:
                if node.components and node.components <= chosen:
                    yield node
                elif node.components & chosen:
                    yield from (inner for child in node.children for inner in below(child))

            return [
                wiring.systems[n.path] for n in below(structure.root) if n.path in wiring.systems
            ]

        everything = set(range(len(structure.components)))
        self._before = outermost(root._pre_components, everything - structure.varying)
        self._after = outermost(root._post_components, everything - structure.needed)
        self._teams = wiring.inventory.teams.values()
        self.runs_before, self.runs_after = True, False

    @contextmanager
    def skipped(self) -> Iterator[None]:
        self.runs_before, self.runs_after = True, False
        with ExitStack() as stack:
            for flag, systems in (("runs_before", self._before), ("runs_after", self._after)):
                for system in systems:
                    for name in ("_solve_nonlinear", "_apply_nonlinear"):
                        stack.enter_context(replaced(system, name, self._step(system, name, flag)))
            for team in self._teams:
                stack.enter_context(replaced(team, "is_interim", lambda: not self.runs_after))
                stack.enter_context(replaced(team, "is_in_run", True))
            yield

    def _step(self, system: System, name: str, flag: str) -> Any:
        step = getattr(system, name)
        return lambda: step() if getattr(self, flag) else system._residuals.set_val(0.0)
