"""Run one stage of an analysis, and converge it where no solver of the user's does."""

from collections.abc import Set

import numpy as np
from scipy.sparse.linalg import SuperLU

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.guesses import Guesser
from openmdao_atc.model.partials import Approximated, Declared, Leaf, MatrixFree, Partials
from openmdao_atc.model.sequence import Stage, is_self_contained, lineage, unsolved
from openmdao_atc.model.structure import Node
from openmdao_atc.model.totals import Singular, factorize
from openmdao_atc.model.view import Model, as_failure, gave_up, solvers_in
from openmdao_atc.numerics.arrays import Vector, join, largest, locate, peaks

# Relative size of the last Newton step. Looser, and the optimizer sees noise.
_CONVERGED = 1e-12
# Where rounding stops all progress, a step this small still counts as converged.
_STAGNATED = 1e-7
_NEWTON_STEPS = 50
_HALVINGS = 12


def leaves(model: Model, node: Node, members: Set[int], differenced: Set[int]) -> list[Leaf]:
    """The pieces in which this node is linearized. `differenced` components lack partials."""
    structure, system = model.structure, model.wiring.systems[node.path]
    if members.isdisjoint(node.components):
        return []
    asking = next((n for n in lineage(structure, node.path) if n.approximates), None)
    if asking or (not node.children and node.components <= differenced):
        whole = is_self_contained(structure, node)
        if whole or not node.children:
            asker = model.wiring.systems[asking.path] if asking else None
            return [
                Approximated(
                    model.wiring, system, structure.moves, asker, whole, structure.is_design
                )
            ]
    if node.children:
        return [leaf for c in node.children for leaf in leaves(model, c, members, differenced)]
    return [(MatrixFree if system.matrix_free else Declared)(model.wiring, system, structure.moves)]


class StageRunner:
    def __init__(self, model: Model, stage: Stage, members: Set[int], differenced: Set[int]):
        structure, wiring = model.structure, model.wiring
        self.model, self.iterate = model, stage.iterate
        self.leaves = [leaf for n in stage.nodes for leaf in leaves(model, n, members, differenced)]
        systems = [wiring.systems[node.path] for node in stage.nodes]
        self._systems = [(system, wiring.feeder(system)) for system in systems]
        self.solvers = [solver for system in systems for solver in solvers_in(system)]
        inside = [k for node in stage.nodes for k in node.components if k in members]
        self.paths = [structure.components[k].path for k in inside]
        self._unknowns = structure.outputs_of(inside)
        self._unsolved = unsolved(structure, stage)
        self._lu: SuperLU | None = None
        self._guesser = Guesser(model, stage.nodes, self._unknowns) if stage.iterate else None

    def run(self) -> None:
        if self._guesser:
            self._guesser.guess()
            self._converge()
            return
        start = self.model.values[self._unknowns] if self.solvers else None
        self._sweep()
        if start is not None and gave_up(self.solvers):
            if not np.isfinite(self.model.values[self._unknowns]).all():
                self.model.values[self._unknowns] = start
            self._converge(sweep=False)

    def _sweep(self) -> None:
        for system, feed in self._systems:
            feed()
            system.run_solve_nonlinear()

    def _converge(self, sweep: bool = True) -> None:
        """Damped Newton. A Jacobian is reused for as long as its steps shrink fast."""
        values, unknowns = self.model.values, self._unknowns
        lower, upper = (bound[unknowns] for bound in self.model.structure.bounds)
        rows = join((leaf.outputs for leaf in self.leaves), int)
        order = np.argsort(rows)[locate(unknowns, np.sort(rows))]

        def residuals() -> Vector:
            with as_failure():
                if sweep:
                    self._sweep()
                found = join(leaf.residuals() for leaf in self.leaves)[order]
            if not np.isfinite(found).all():
                raise AnalysisFailure(f"a residual of '{self.paths[0]}' is NaN or infinite")
            return found

        def try_step(start: Vector, step: Vector, lu: SuperLU) -> tuple[Vector, float] | None:
            values[unknowns] = np.clip(start + step, lower, upper)
            try:
                found = residuals()
            except AnalysisFailure:
                return None
            return found, largest(lu.solve(found) / size)

        values[unknowns] = np.clip(values[unknowns], lower, upper)
        residual, fresh = residuals(), False
        size = np.zeros(unknowns.size)
        for _ in range(_NEWTON_STEPS):
            if self._lu is None:
                self._lu, fresh = self._factorize(), True
            start, step = values[unknowns], -self._lu.solve(residual)
            size = np.maximum(size, self._magnitudes(np.abs(start) + np.abs(step)))
            length = largest(step / size)
            if length <= _CONVERGED:
                return
            for halving in range(_HALVINGS if fresh else 1):
                tried = try_step(start, step / 2**halving, self._lu)
                if tried and tried[1] < length:
                    break
            else:
                values[unknowns] = start
                residual = residuals()
                if length <= _STAGNATED and fresh:
                    return
                if fresh:
                    break
                self._lu = None
                continue
            residual, fresh = tried[0], False
            if tried[1] > 0.1 * length:
                self._lu = None
        self._lu = None
        raise AnalysisFailure(f"the states of '{self.paths[0]}' do not converge")

    def _magnitudes(self, values: Vector) -> Vector:
        """Per unknown, the largest value in its variable. Zeros borrow from the whole stage."""
        variable, count = self.model.structure.variable_of[self._unknowns], values.size
        variable = np.unique(variable, return_inverse=True)[1]
        own = peaks(variable, values, count)[variable]
        return np.maximum(own, max(1e-6 * largest(values), 1e-300))

    def _factorize(self) -> SuperLU:
        partials = Partials.merge(leaf.linearize() for leaf in self.leaves)
        try:
            return factorize(partials.block(self._unknowns, self._unknowns))
        except Singular as error:
            message = f"the residuals of '{self.paths[0]}' don't determine its states"
            raise Singular(message, tuple(self._unsolved)) from error
