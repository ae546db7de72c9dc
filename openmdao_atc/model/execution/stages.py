"""Run one stage of an analysis, and converge it where no solver of the user's does."""

from collections.abc import Callable, Set
from typing import Any

import numpy as np
from openmdao.core.system import System

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.derivatives.adjoints import AdjointBlock
from openmdao_atc.model.derivatives.differences import Differenced
from openmdao_atc.model.derivatives.partials import (
    BlackBox,
    Declared,
    Leaf,
    MatrixFree,
    Partials,
    ask,
)
from openmdao_atc.model.execution.guesses import Guesser
from openmdao_atc.model.execution.newton import Newton
from openmdao_atc.model.execution.relay import Piece, Relay
from openmdao_atc.model.execution.view import Model, as_failure
from openmdao_atc.model.structure.description import Node
from openmdao_atc.model.structure.sequence import Stage, is_self_contained, lineage, unsolved
from openmdao_atc.numerics.arrays import Vector, join, locate
from openmdao_atc.numerics.factors import Singular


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
        return [Differenced(BlackBox(model, [node], members, model.solver_of(node)), asker)]
    if node.children:
        return [leaf for c in node.children for leaf in leaves(model, c, members, differenced)]
    if model.runner(node).block:
        return [AdjointBlock(model, node)]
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
        self.newton = Newton(model, self._unknowns, self._linearize)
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
        rows = join((leaf.outputs for leaf in self.leaves), int)
        order = np.argsort(rows)[locate(self._unknowns, np.sort(rows))]
        is_fed, is_alone = self.model.wiring.is_fed, len(self.holders) < 2

        def of_leaf(leaf: Leaf) -> Vector:
            # What has just been computed from these very inputs has no residual.
            if sweep and is_alone and not leaf.implicit and is_fed(leaf.inputs):
                return 0 * self.model.values[leaf.outputs]
            return leaf.residuals()

        def residuals() -> Vector:
            with as_failure():
                if sweep:
                    self._sweep()
                found = join(self._ask(of_leaf))[order]
            if not np.isfinite(found).all():
                raise AnalysisFailure(f"a residual of '{self.paths[0]}' is NaN or infinite")
            return found

        try:
            is_converged = self.newton.converge(residuals)
        except Singular as error:
            message = f"the residuals of '{self.paths[0]}' don't determine its states"
            raise Singular(message, tuple(self._unsolved)) from error
        if not is_converged:
            raise AnalysisFailure(f"the states of '{self.paths[0]}' do not converge")

    def _linearize(self) -> Partials:
        return Partials.merge(self._ask(lambda leaf: leaf.linearize()))
