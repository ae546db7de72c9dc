"""Where an element lies in the model, and what its scaled numbers mean there."""

from dataclasses import dataclass

from openmdao_atc.numerics.arrays import Indices, Vector
from openmdao_atc.protocol.sample import Domain


@dataclass(frozen=True)
class Frame:
    #: Entries of the model: its variables, the states among those, and what it computes.
    variables: Indices
    states: Indices
    computed: Indices
    #: In the model's units, a variable is `scales * x + origins`, and a slot likewise.
    scales: Vector
    origins: Vector
    slot_scales: Vector
    slot_origins: Vector
    objective_unit: float
    domain: Domain
    #: Its variables that are choices.
    chosen: Indices

    def scaled(self, point: Vector) -> Vector:
        return (point - self.origins) / self.scales

    def unscaled(self, x: Vector) -> Vector:
        return x * self.scales + self.origins
