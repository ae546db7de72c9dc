"""The objective and the constraints as sums of entries that elements can evaluate."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from openmdao_atc.model.execution.analysis import Analysis
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.structure.sequence import Sequence
from openmdao_atc.numerics.arrays import Sparse, Vector, common, locate


@dataclass(frozen=True)
class Terms:
    """Row 0 is the driver's scaled objective, and the rest are the constraints, unscaled.

    Each is `matrix @ entries + constants`. Elements add the squared misses of targets that move.
    """

    matrix: Sparse
    constants: Vector


class Sums(Analysis):
    """The affine components that add up the elements' responses."""

    def __init__(self, model: Model, sequence: Sequence) -> None:
        structure = model.structure
        self.responses = np.r_[structure.objectives.entries, structure.constraints.entries]
        results = common(self.responses, structure.outputs_of(sequence.members))
        sequence = model.everywhere(sequence)
        super().__init__(model, "sums", sequence, structure.reads_of(sequence.members), results)

    def terms(self) -> Terms:
        """Run the sums for their coefficients, which may depend on the model's constant inputs."""
        self.reset()
        origin = np.zeros(self.variables.size)
        return self._terms(self.evaluate(origin), sp.coo_matrix(self.linearize(origin)))

    def blank_terms(self) -> Terms:
        """With every sum zero: enough to set subproblems up, and nothing runs."""
        return self._terms(
            np.zeros(self.results.size), sp.coo_matrix((self.results.size, self.variables.size))
        )

    def _terms(self, offsets: Vector, slopes: Sparse) -> Terms:
        structure, responses = self.model.structure, self.responses
        at = locate(responses, self.results)
        summed, plain = (
            np.flatnonzero(at >= 0),
            np.flatnonzero((at < 0) & structure.moves[responses]),
        )
        constants = np.where(structure.moves[responses], 0.0, self.model.values[responses])
        constants[summed] = offsets[at[summed]]
        size = structure.producer.size
        matrix = _ones(plain, responses[plain], (responses.size, size))
        matrix += _ones(summed, at[summed], (responses.size, self.results.size)) @ sp.csr_matrix(
            (slopes.data, (slopes.row, self.variables[slopes.col])), (self.results.size, size)
        )
        objectives, count = structure.objectives, structure.objectives.entries.size
        total = objectives.scaler @ (constants[:count] + objectives.adder)
        fixed = structure.targets.only(~structure.moves[structure.targets.entries])
        total += np.sum(fixed.scaled_values(self.model.values) ** 2)
        return Terms(
            sp.vstack(
                [sp.csr_matrix(objectives.scaler) @ matrix[:count], matrix[count:]], format="csr"
            ),
            np.r_[total, constants[count:]],
        )

    def update(self) -> None:
        """Add up the values that the model holds."""
        self.model.values[self.computed] = self.state_at(self.model.values[self.variables])


def _ones(rows: Vector, columns: Vector, shape: tuple[int, int]) -> Sparse:
    return sp.csr_matrix((np.ones(rows.size), (rows, columns)), shape)
