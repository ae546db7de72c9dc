"""What an element is asked about its choices."""

from collections.abc import Sequence
from dataclasses import dataclass

from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.snapshot import ElementSnapshot


@dataclass(frozen=True)
class Options:
    """Solves with other choices. Trying them doesn't move the element."""

    penalty: Penalty
    objective_scale: float
    #: A solve ends after so many steps, or where one would gain this share of `objective_scale`.
    steps: int = 10
    negligible: float = 1e-3
    #: Each has the choices that are held in its solve.
    starts: Sequence[Vector] = ()


@dataclass(frozen=True)
class Runs:
    """Points with other choices, at which the element only runs."""

    points: Sequence[Vector]
    is_linearized: bool = False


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
