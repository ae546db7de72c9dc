"""Run one stage of an analysis, and converge it where no solver of the user's does."""

from collections.abc import Callable, Set
from typing import Any

import numpy as np
from openmdao.core.system import System
from scipy.sparse.linalg import SuperLU

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.adjoints import Sealed
from openmdao_atc.model.differences import Differenced
from openmdao_atc.model.guesses import Guesser
from openmdao_atc.model.partials import BlackBox, Declared, Leaf, MatrixFree, Partials, ask
from openmdao_atc.model.relay import Piece, Relay
from openmdao_atc.model.sequence import Stage, is_self_contained, lineage, unsolved
from openmdao_atc.model.structure import Node
from openmdao_atc.model.totals import Singular, factorize
from openmdao_atc.model.view import Model, as_failure
from openmdao_atc.numerics.arrays import Vector, join, largest, locate, peaks

# Relative size of the last Newton step. Looser, and the optimizer sees noise.
_CONVERGED = 1e-12
# Where rounding stops all progress, a step this small still counts as converged.
_STAGNATED = 1e-7
_NEWTON_STEPS = 50
_HALVINGS = 12


def asker_of(model: Model, node: Node) -> System | None:
    """The outermost Group, at or above this node, that wants its totals approximated."""
    above = [n.path for n in lineage(model.structure, node.path) if n.approximates]
    if block := above[:1] == [node.path] and model.runner(node).block:
        above = [path for path in block.systems if model.inventory.parts[path].approximates]
    # Only the ranks that hold the Group read its settings.
    return model.wiring.systems.get(above[0], model.root) if above else None


def leaves(model: Model, node: Node, members: Set[int], differenced: Set[int]) -> list[Leaf]:
    """The pieces in which this node is linearized. `differenced` components lack partials."""
    if members.isdisjoint(node.components):
        return []
    asker = asker_of(model, node)
    is_approximated = asker is not None or (not node.children and node.components <= differenced)
    if is_approximated and is_self_contained(model.structure, node):
        piece = Piece(node.components, node.ranks, model.runner(node).run)
        relay = Relay(model.structure, model.wiring, [piece])
        box = BlackBox(model, [node], members, lambda: relay.run(model.crew(node.ranks)))
        return [Differenced(box, asker)]
    if node.children:
        return [leaf for c in node.children for leaf in leaves(model, c, members, differenced)]
    if model.runner(node).block:
        return [Sealed(model, node)]
    is_matrix_free = model.inventory.parts[node.path].is_matrix_free
    leaf = (MatrixFree if is_matrix_free else Declared)(model, node)
    return [Differenced(leaf, asker) if is_approximated else leaf]


class StageRunner:
    def __init__(
        self,
        model: Model,
        stage: Stage,
        members: Set[int],
        differenced: Set[int],
        crew: frozenset[int],
    ) -> None:
        """The `crew` runs whatever needs no particular ranks."""
        structure = model.structure
        self.model, self.iterate, self.nodes = model, stage.iterate, stage.nodes
        self.leaves = [leaf for n in stage.nodes for leaf in leaves(model, n, members, differenced)]
        self.runners = [model.runner(node) for node in stage.nodes]
        pieces = [Piece(r.components, r.node.ranks or crew, r.run) for r in self.runners]
        self._relay = Relay(structure, model.wiring, pieces)
        self.holders = frozenset().union(*(piece.holders for piece in pieces))
        self.components = frozenset(k for n in stage.nodes for k in n.components if k in members)
        self.paths = [structure.components[k].path for k in sorted(self.components)]
        self._unknowns = structure.outputs_of(self.components)
        self._unsolved = unsolved(structure, stage)
        self._has_solvers = len(self.holders) > 1 or any(r.solvers for r in self.runners)
        self._lu: SuperLU | None = None
        self._guesser = Guesser(model, stage.nodes, self._unknowns) if stage.iterate else None

    def run(self) -> None:
        if self._guesser:
            self._guesser.guess(self.model.crew(self.holders))
            self._converge()
        elif not self._has_solvers:
            self.runners[0].run()
        else:
            [runner], values = self.runners, self.model.values
            start, state = values[self._unknowns], runner.state()
            self._sweep()
            if any(self.model.crew(self.holders).exchange("gave up", bool(runner.gave_up()))):
                if not np.isfinite(values[self._unknowns]).all():
                    runner.restore(state)
                    values[self._unknowns] = start
                self._converge(sweep=False)

    def _sweep(self) -> None:
        self._relay.run(self.model.crew(self.holders))

    def _ask(self, job: Callable[[Leaf], Any]) -> list[Any]:
        return ask(self.model.crew(self.holders), self.leaves, job)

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
                found = join(self._ask(lambda leaf: leaf.residuals()))[order]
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
        partials = Partials.merge(self._ask(lambda leaf: leaf.linearize()))
        try:
            return factorize(partials.block(self._unknowns, self._unknowns))
        except Singular as error:
            message = f"the residuals of '{self.paths[0]}' don't determine its states"
            raise Singular(message, tuple(self._unsolved)) from error
