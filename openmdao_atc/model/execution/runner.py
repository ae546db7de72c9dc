"""Feed one node of the model and run it, where it stands."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component
from openmdao.core.system import System

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.structure.description import Node, Structure
from openmdao_atc.model.structure.inventory import iterates
from openmdao_atc.model.structure.wiring import Wiring
from openmdao_atc.numerics.arrays import Vector, distinct, join, largest

# A solver that ran out of iterations has converged if its relative residuals are below this.
_NEARLY_CONVERGED = 1e-6


class Runner:
    """On a rank that doesn't hold the node, it has no `systems`, and does nothing."""

    def __init__(self, structure: Structure, wiring: Wiring, node: Node) -> None:
        self.node, self.components, self._wiring = node, node.components, wiring
        inside = [structure.components[k] for k in node.components if not node.children]
        self.block = inside[0].block if inside else None
        paths = self.block.systems if self.block else (node.path,)
        self.paths = paths
        self.systems = [wiring.systems[path] for path in paths if path in wiring.systems]
        #: What transfers values between the systems, if they are several.
        self.parent = wiring.systems.get(paths[0].rpartition(".")[0]) if paths[1:] else None
        self.outputs = np.sort(join(map(wiring.entries_of, paths), int))
        self.every_input = join(map(wiring.inputs_of, self.systems), int)
        #: Those whose sources have entries. OpenMDAO's own transfers feed the others.
        self.inputs = self.every_input[wiring.source[self.every_input] != wiring.stand_in]
        self._source = wiring.source[self.inputs]
        self._factor, self._shift = wiring.factor[self.inputs], wiring.shift[self.inputs]
        self._pushed = distinct(self.outputs, self._source) if self.parent else self.outputs
        below = [
            s for top in self.systems for s in top.system_iter(include_self=True, recurse=True)
        ]
        self.solvers = [system for system in below if iterates(system)]
        #: Whether a run starts from what the last one left in the outputs.
        self.remembers = bool(self.solvers) or any(
            isinstance(s, om.ImplicitComponent) for s in below
        )
        self._discrete, chosen = [], set[int]()
        for reader in (system for system in below if isinstance(system, Component)):
            for name in reader._discrete_inputs:
                source = wiring.inventory.source_of[f"{reader.pathname}.{name}"]
                owner, _, output = source.rpartition(".")
                chosen.update(wiring.output_entries.get(source, ()))
                if owner in wiring.systems:
                    self._discrete.append((reader, name, wiring.systems[owner], output))
        self._pushed = np.r_[self._pushed, join([sorted(chosen)], int)]

    def feed(self) -> None:
        """Give the inputs their sources' values."""
        wiring = self._wiring
        wiring.push(self._pushed)
        wiring.inputs[self.inputs] = self._factor * wiring.outputs[self._source] + self._shift
        for reader, name, writer, output in self._discrete:
            reader._discrete_inputs[name] = writer._discrete_outputs[output]

    def run(self) -> None:
        self.feed()
        if self.parent:
            with self.scaled():
                for system in self.systems:
                    self.parent._transfer("nonlinear", "fwd", system.name)
                    system._solve_nonlinear()
        elif self.systems:
            self.systems[0].run_solve_nonlinear()
        self._wiring.pull(self.outputs)

    def residuals(self) -> Vector:
        """What its last run left, in the order of this rank's outputs. Zero outside the node."""
        self._wiring.residuals[:] = 0.0
        with self.scaled():
            for system in self.systems:
                if self.parent:
                    self.parent._transfer("nonlinear", "fwd", system.name)
                system._apply_nonlinear()
        return self._wiring.residuals.copy()

    def scaled(self) -> AbstractContextManager[None]:
        context: AbstractContextManager[None]
        context = (self.parent or self.systems[0])._scaled_context_all()
        return context

    def gave_up(self) -> list[System]:
        """The systems whose solver may have stopped short in its last run."""

        def stopped_short(system: System) -> bool:
            solver, options = system._nonlinear_solver, system._nonlinear_solver.options
            if "stall_limit" in options and options["stall_limit"] > 0:
                # Any rank's share may be the one that is off, and then all hear of it.
                norm = np.linalg.norm(_scaled(system, system._residuals))
                return not (norm <= options["atol"] or norm <= options["rtol"] * solver._norm0)
            return bool(solver._iter_count >= options["maxiter"])

        return [system for system in self.solvers if stopped_short(system)]

    def require_convergence(self) -> None:
        """A solver often runs out of iterations only because its tolerance is out of reach."""
        inventory = self._wiring.inventory
        given_up = self.gave_up()
        for system in self.solvers:
            crew = inventory.ranks.among(inventory.parts[system.pathname].ranks)
            if not any(crew.exchange("gave up", system in given_up)):
                continue
            system.run_apply_nonlinear()
            residuals, outputs = (_scaled(system, v) for v in (system._residuals, system._outputs))
            is_met = all(
                largest(residuals[a:b]) <= _NEARLY_CONVERGED * max(1.0, largest(outputs[a:b]))
                for _, a, b in system._outputs.ranges()
            )
            if not all(crew.exchange("converged", is_met)):
                raise AnalysisFailure(f"the solver of {system.msginfo} does not converge")

    def state(self) -> list[Vector]:
        """All of its outputs on this rank: also fields, and those that nothing needs."""
        return [system._outputs.asarray(copy=True) for system in self.systems]

    def restore(self, state: list[Vector]) -> None:
        for system, outputs in zip(self.systems, state):
            system._outputs.asarray()[:] = outputs

    @contextmanager
    def undone(self) -> Iterator[None]:
        """Afterwards, its inputs and outputs are as they were."""
        wiring, state = self._wiring, self.state()
        inputs, outputs = wiring.inputs[self.every_input], wiring.outputs[self.outputs]
        try:
            yield
        finally:
            self.restore(state)
            wiring.inputs[self.every_input], wiring.outputs[self.outputs] = inputs, outputs


def _scaled(system: System, vector: Any) -> Vector:
    """As its solver sees it."""
    with system._scaled_context_all():
        return vector.asarray(copy=True)
