"""What a run can tell the check about the way to a design."""

from dataclasses import dataclass

from openmdao_atc.numerics.arrays import Vector


@dataclass(frozen=True)
class Approach:
    #: The start, then the latest designs before this one, oldest first.
    designs: list[Vector]
    first_objective: float
    #: Per variable, a plausible change. It only aims the probes.
    scales: Vector
