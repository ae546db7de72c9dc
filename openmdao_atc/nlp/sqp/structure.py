"""What the SQP method asks of a program, beyond its values and its Jacobian."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.hessians.hessian import Hessian
from openmdao_atc.nlp.program import Point, Program
from openmdao_atc.nlp.sqp.state import SQPState
from openmdao_atc.numerics.arrays import Indices, Mask, Vector


@dataclass(frozen=True)
class Roles:
    #: Per variable: its block, and a number that it shares with all that stand for the same value.
    blocks: Indices
    quantities: Indices
    #: An equality determines it from the others.
    is_dependent: Mask
    #: It enters only linearly, so it needs no trust radius.
    is_linear: Mask
    #: Its block runs a code, so a move of it costs far more than another's.
    is_expensive: Mask
    #: Per function, how much its violation counts where not all can be met.
    priorities: Vector
    #: Whether a step that is acceptable gets a second-order correction too. That costs values, and
    #: often saves a gradient.
    corrects_eagerly: bool = True

    @classmethod
    def plain(cls, variables: int, functions: int) -> "Roles":
        """One block of independent variables."""
        none = np.zeros(variables, bool)
        one_block = np.zeros(variables, int)
        return cls(one_block, np.arange(variables), none, none, none, np.ones(functions))


class BlockFailure(AnalysisFailure):
    """Only some blocks fail, so the variables of the others may go on."""

    def __init__(self, variables: Mask) -> None:
        super().__init__("some blocks have no answer there")
        self.variables = variables


class StructuredProgram(Program, Protocol):
    """It remembers its linearizations. `point` is always the one that it has linearized last."""

    @property
    def roles(self) -> Roles: ...

    def variable_scales(self, point: Point, state: SQPState) -> Vector:
        """The state's, or better ones."""

    def row_scales(self, point: Point, scales: Vector) -> Vector: ...

    def hessian(self, point: Point, weights: Vector, scales: Vector) -> Hessian:
        """Of `weights @ functions`."""

    def explore(self, x: Vector) -> None:
        """Remember the derivatives at `x` too, where there are any."""

    def forget(self, kept: int) -> None:
        """All linearizations but so many of the latest."""
