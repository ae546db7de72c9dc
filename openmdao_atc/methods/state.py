"""What the loop carries from round to round, and a method reads and updates."""

from dataclasses import dataclass, field

import numpy as np

from openmdao_atc.numerics.arrays import Vector, locate
from openmdao_atc.protocol.coupling import CouplingTerms
from openmdao_atc.protocol.network import NO_WEIGHT, Network, Penalty


@dataclass(frozen=True)
class Meaning:
    """How the scaled numbers relate to the user's."""

    #: Per row, its scale in the model's units.
    scales: Vector
    #: The user's objective is `objective_factor * scaled + objective_offset`.
    objective_factor: float
    objective_offset: float
    #: The constant by which the driver's objective exceeds the sum of the elements', scaled.
    constant: float
    #: The objective's scale at the start, in the units of `State.objective`.
    objective_scale: float


@dataclass
class State:
    """A run between rounds. Everything is scaled, unless the driver has `normalize=False`.

    Attributes
    ----------
    round : int
        The round that has just ended, from 1.
    multipliers, weights : ndarray
        `v` and `w` in `f + v @ c + |w * c|^2`, one per row. A method updates them.
    inconsistency : ndarray
        `c`, target less response, one per row.
    objective : float
        The sum of the elements' own objectives, `f`.
    memory : dict of str to ndarray
        Whatever a method keeps between rounds. It is recorded, so a restart gets it back.
    """

    network: Network
    meaning: Meaning
    tol: float
    #: Per element.
    objectives: Vector
    #: The network's values: the elements' slots, then the free ones.
    values: Vector
    multipliers: Vector
    weights: Vector
    round: int = 0
    #: Whether the last round reached every level. A nested schedule's inner passes don't.
    swept: bool = True
    memory: dict[str, Vector] = field(default_factory=dict)

    @property
    def inconsistency(self) -> Vector:
        return self.network.matrix @ self.values

    @property
    def objective(self) -> float:
        return sum(self.objectives.tolist())

    @property
    def relaxed_objective(self) -> float:
        c = self.inconsistency
        return float(self.objective + self.multipliers @ c + np.sum((self.weights * c) ** 2))

    @property
    def free(self) -> Vector:
        return self.values[self.network.free]

    def penalty(self, element: int) -> Penalty:
        """The penalty that this element sees, with all other values held fixed."""
        network, tied = self.network, self.network.tied
        multipliers, weights = self.multipliers, self.weights
        if network.coupler is not None:  # Tied rows are replaced by the coupling functions.
            multipliers, weights = multipliers * ~tied, np.where(tied, NO_WEIGHT, weights)
        return network.penalty(network.slots[element], self.values, multipliers, weights)

    def coupling(self, element: int) -> CouplingTerms | None:
        """The nonlinear coupling functions that this element sees, if it feeds any."""
        network = self.network
        sources = network.responses[network.tied]
        own = locate(sources, network.slots[element])
        if network.coupler is None or (own < 0).all():
            return None
        fed = np.flatnonzero(own >= 0)
        return CouplingTerms(self.penalty(network.coupler), self.values[sources], fed, own[fed])

    def settle(self, host: int) -> None:
        self.network.settle(host, self.values, self.multipliers, self.weights)
