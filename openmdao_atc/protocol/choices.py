"""What an element is asked about its choices."""

from dataclasses import dataclass

from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.snapshot import ElementSnapshot


@dataclass(frozen=True)
class Options:
    """Points with other choices. Trying them doesn't move the element."""

    #: From each of these, it takes so many steps on its relaxed subproblem, and is linearized.
    starts: list[Vector]
    steps: int
    penalty: Penalty
    objective_scale: float
    #: At these it only runs.
    others: list[Vector]
    #: In levels, a gain that isn't worth another step.
    negligible: float = 1e-3


@dataclass(frozen=True)
class Offer:
    """A team's best design with other choices, which it keeps to itself."""

    #: Names that design, and restores the element to it.
    design: str
    snapshot: ElementSnapshot
    #: The change in its relaxed objective. Minus infinity where only that design is feasible.
    change: float
    #: It differs by one step or one name in one choice, so a success must wait for its trial.
    is_neighbour: bool = False
