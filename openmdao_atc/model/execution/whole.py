"""The undecomposed model, as a differentiable function of its design."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from operator import methodcaller
from typing import Any

import numpy as np
import scipy.sparse as sp

from openmdao_atc.errors import AnalysisFailure, probing
from openmdao_atc.model.derivatives.adjoints import AdjointBlock, Unsettled, linearize
from openmdao_atc.model.derivatives.differences import Differenced, joined_by_files
from openmdao_atc.model.derivatives.noise import noise_effects
from openmdao_atc.model.derivatives.partials import NOISE, Declared, Leaf, Partials
from openmdao_atc.model.derivatives.sensitivities import Sensitivities
from openmdao_atc.model.derivatives.totals import Totals
from openmdao_atc.model.execution.stages import leaves
from openmdao_atc.model.execution.view import Model, Snapshot, as_failure
from openmdao_atc.model.structure.description import Solves
from openmdao_atc.numerics.arrays import Sparse, Vector, common, join, largest, locate
from openmdao_atc.numerics.triplets import Triplets

# Relative size of a probe's last Newton step, and the most that each may be of the one before.
_CONVERGED, _CONTRACTS = 1e-9, 0.2


class Whole:
    """Its variables are the design entries, sorted. Its functions: the objective, the constraints.

    It solves the model with the user's own solvers, and has no link and no copy. Choices stay put.
    """

    def __init__(self, model: Model, differenced: Iterable[int] = ()) -> None:
        structure = self.structure = model.structure
        self.model, design = model, structure.design
        self.variables, rows = np.unique(design.entries, return_index=True)
        self.names = [design.names[row] for row in rows]
        self.lower, self.upper = design.lower[rows], design.upper[rows]
        is_chosen = np.isin(self.variables, structure.chosen)
        self.lower, self.upper = np.where(is_chosen, self.design, [self.lower, self.upper])
        self.nominal, self.stated = 1 / np.abs(design.scaler[rows]), design.stated_range[rows]
        own = leaves(model, structure.root, structure.active, set(differenced))
        self.leaves = joined_by_files(model, own)
        #: Per noisy code, the noise that it gives each function at the anchor.
        self.noises: dict[str, Vector] = {}
        self._computed = structure.outputs_of(structure.active)
        here = (leaf for leaf in self.leaves if model.ranks.rank in self._holders(leaf))
        self._inputs = join((leaf.inputs for leaf in here), int)
        self._has_states = any(leaf.implicit for leaf in self.leaves) or any(
            structure.loops[k] for k in structure.active
        )
        codes = (structure.components[k].is_code for k in structure.active)
        self._has_plain_loops = (
            any(structure.loops[k] for k in structure.active)
            and all(type(leaf) is Declared for leaf in self.leaves)
            and not any(structure.components[k].hidden_sources for k in structure.active)
            and not any(codes)
        )
        self._results = common(structure.responses, self._computed)
        self._totals = Totals(self.variables, self._computed, self._results, np.zeros(0, int))
        self._anchor: tuple[Snapshot, Sensitivities] | None = None
        self._left_in_blocks = np.zeros(model.values.size)
        #: The entries at the best design that was tried.
        self.kept: Vector | None = None

    @property
    def design(self) -> Vector:
        return self.model.values[self.variables]

    @property
    def sensitivities(self) -> Sensitivities:
        assert self._anchor
        return self._anchor[1]

    def ask(self, leaves: Sequence[Leaf], job: Callable[[Leaf], Any]) -> list[Any]:
        """Per leaf, what the job gives. The ranks share the leaves."""
        holders = dict(enumerate(map(self._holders, leaves)))
        return list(self.model.ranks.each("whole", holders, lambda k: job(leaves[k])).values())

    def anchor(self) -> Triplets:
        """Linearize the solved model. Designs that are tried later start from a prediction."""
        solved, slopes = self.model.snapshot(), self._slopes()
        partials = self._partials(map(_unsettled, self.leaves))
        left = partials.only(partials.columns == self.model.wiring.stand_in)
        self._left_in_blocks = np.bincount(left.rows, left.values, self.model.values.size)
        self._anchor = solved, Sensitivities(self.structure, partials)
        self.noises = self._noises(slopes, partials)
        return self._jacobian(slopes, partials)

    def return_to_anchor(self) -> None:
        if self._anchor:
            self.model.restore(self._anchor[0])

    @probing()
    def evaluate(self, x: Vector) -> Vector:
        """Solve the model at a design near the anchor."""
        self.return_to_anchor()
        values, step = self.model.values, np.zeros(self.model.values.size)
        if self._has_states:
            step[self.variables] = x - self.design
            values += self.sensitivities.change(step)
        values[self.variables] = x
        if self._has_plain_loops:
            predicted = self.model.snapshot()
            with suppress(AnalysisFailure), as_failure():
                if (correction := self._chord()) is not None:
                    return self.values(correction)
            self.model.restore(predicted)
        self.model.run(is_probe=True)
        return self.values(self._correction(self._residuals()))

    def _chord(self) -> Vector | None:
        """Newton's steps with the anchor's Jacobian. Returns the last, which is left untaken.

        Unlike a Gauss-Seidel solver, they let all components run side by side.
        """
        values, last = self.model.values, np.inf
        scales = self.structure.peaks(np.fmax(np.abs(values), self.sensitivities.terms(values)))
        while True:
            correction = self._correction(self._all_residuals())
            length = largest(correction / np.where(scales > 0, scales, 1.0))
            if length <= _CONVERGED:
                return correction
            if not length < _CONTRACTS * last:
                return None
            values += correction
            last = length

    def _all_residuals(self) -> Vector:
        residuals = np.zeros(self.model.values.size)
        for leaf, found in zip(self.leaves, self.ask(self.leaves, methodcaller("residuals"))):
            residuals[leaf.outputs] = found
        return residuals

    def keep(self) -> None:
        self.kept = self.model.values.copy()

    def values(self, changes: Vector | float = 0.0) -> Vector:
        """The functions, with these changes of the entries."""
        entries, structure = self.model.values + changes, self.structure
        return np.r_[structure.objective(entries), entries[structure.constraints.entries]]

    def effect(self, changes: Vector) -> Vector:
        """On the functions, of these changes of the entries."""
        return self._slopes() @ changes

    def _slopes(self) -> Sparse:
        """Of the functions with respect to the entries, where the model stands."""
        structure, values = self.structure, self.model.values
        targets, count = structure.targets, structure.constraints.entries.size
        of_targets = 2 * targets.scaler * targets.scaled_values(values)
        return sp.csr_matrix(
            (
                np.r_[structure.objectives.scaler, of_targets, np.ones(count)],
                structure.responses.copy(),
                np.r_[0, structure.goals.entries.size + np.arange(count + 1)],
            ),
            (1 + count, values.size),
        )

    @probing()
    def linearize(self) -> Triplets:
        """At the design that was evaluated last."""
        return self._jacobian(self._slopes(), self._partials(self.leaves))

    def unconverged(self) -> Vector:
        """Per entry, the Newton step that the model's own solvers left untaken at the anchor."""
        return self._correction(self._residuals() + self._left_in_blocks)

    def difference(self, suspects: Iterable[Leaf], scales: Vector) -> None:
        """From now on, ignore these leaves' partials. `scales` has a plausible change per entry."""
        for suspect in suspects:
            self.leaves[self.leaves.index(suspect)] = Differenced(suspect, None, scales)

    def _noises(self, slopes: Sparse, partials: Partials) -> dict[str, Vector]:
        is_noise, found = partials.columns == NOISE, {}
        picker = slopes[:, self._results] if is_noise.any() else None
        for leaf in self.leaves if picker is not None else ():
            if (is_own := is_noise & np.isin(partials.rows, leaf.outputs)).any():
                own, none = partials.only(is_own | ~is_noise), np.zeros(0, int)
                effects = picker @ noise_effects(own, self._computed, self._results, none)
                found[leaf.path or "the model"] = np.linalg.norm(effects, axis=1)
        return found

    def _holders(self, leaf: Leaf) -> frozenset[int]:
        """Any rank could take a leaf that needs none, but its element's has just run it."""
        return leaf.holders or frozenset([self.model.owner(min(leaf.components))])

    def _residuals(self) -> Vector:
        """Per entry. What solves itself has none, unless its inputs have changed since."""
        model, residuals = self.model, np.zeros(self.model.values.size)
        is_fed = all(model.ranks.exchange("fed", model.wiring.is_fed(self._inputs)))
        if is_fed and not self._has_states:
            return residuals
        solved = model.snapshot()

        def left(leaf: Leaf) -> Vector | float:
            if leaf.black_box:
                own = model.wiring.is_fed(leaf.inputs) or isinstance(leaf, Differenced)
                if all(model.crew(leaf.holders).exchange("fed", own)):
                    return 0.0
            return leaf.residuals()

        try:
            with as_failure():
                for leaf, found in zip(self.leaves, self.ask(self.leaves, left)):
                    residuals[leaf.outputs] = found
        finally:
            model.restore(solved)
        return residuals

    def _correction(self, residuals: Vector) -> Vector:
        if not np.isfinite(residuals[self.structure.matters]).all():
            raise AnalysisFailure("a residual is NaN or infinite")
        residuals = np.where(np.isfinite(residuals), residuals, 0.0)
        return self.sensitivities.correction(residuals) if residuals.any() else residuals

    def _partials(self, leaves: Iterable[Leaf]) -> Partials:
        with as_failure():
            return linearize(list(leaves), self._results, self.ask)

    def _jacobian(self, slopes: Sparse, partials: Partials) -> Triplets:
        picker = slopes.tocoo()

        def on(entries: Vector) -> Sparse:
            at = locate(picker.col, entries)
            return sp.csr_matrix(
                (picker.data[at >= 0], (picker.row[at >= 0], at[at >= 0])),
                (picker.shape[0], entries.size),
            )

        return Triplets.of(on(self.variables) + on(self._results) @ self._totals(partials))


def _unsettled(leaf: Leaf) -> Leaf:
    """A block that iterates or has states may have stopped short of its solution."""
    if not (isinstance(leaf, AdjointBlock) and (block := leaf.runners[0].block)):
        return leaf
    parts = (part for path in block.systems for part in leaf.model.inventory.below(path))
    may_stop_short = any(part.is_implicit or part.solves is not Solves.NOTHING for part in parts)
    return Unsettled(leaf.model, leaf.nodes[0]) if may_stop_short else leaf
