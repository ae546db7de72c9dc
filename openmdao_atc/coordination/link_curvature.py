"""The second-order test of the links: can the elements gain by moving together?

Each element may be optimal with its links held, and the whole still be a saddle. So the targets are
shifted by a step that keeps the links in agreement, and each element's own optimizer follows it.
The change of the penalties' slopes is the step's product with the Hessian of the summed optimal
objectives. Davidson's (1975) iteration turns those products into the direction of least curvature.
"""

from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.coordination.run import Run
from openmdao_atc.nlp.check.tangents import STEP
from openmdao_atc.nlp.eqp import WorkingSet
from openmdao_atc.nlp.qp import QP
from openmdao_atc.numerics.arrays import Matrix, Vector, join, largest
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.element import Element, Reply, Task
from openmdao_atc.protocol.network import Penalty

# The probes' penalty over the rounds'. With less, the elements fall short of a shifted target.
_STIFFER = 30.0
# The same for the merit. With less, one concave element that moves alone would pass for a gain.
_STRICTER = 4.0
# Below this share of the probes' penalty, curvature is unknown, and all directions are alike.
_FLAT = 1e-3
# A direction with this share of the penalty for its curvature is one that a constraint blocks.
_BLOCKED = 0.1
# The directions that are always tried, and the most while the least curvature keeps halving.
_FEWEST, _MOST = 3, 12
# A probe's solve ends with a step of this share of its move, which leaves a far smaller error.
_ACCURACY = 0.03


@dataclass(frozen=True)
class _Probe:
    replies: list[Reply]
    #: The augmented Lagrangian of the answers.
    merit: float
    #: Per position in the network's values, the slope of the penalty at the answer.
    slopes: Vector


@dataclass(frozen=True)
class LinkDescent:
    #: The network's values at a better design, and what it gains.
    values: Vector
    gain: float


class LinkCurvature:
    """Steps are in `scales`, with an entry per position in the network's values."""

    def __init__(self, run: Run, weights: Vector, scales: Vector, allowance: float) -> None:
        self._run, self._network, self._scales = run, run.state.network, scales
        self._weights, self._allowance = np.sqrt(_STIFFER) * weights, allowance
        self._slot_multipliers = -(run.state.multipliers @ self._network.matrix)
        #: The penalty's curvature.
        self._stiffness = 2 * (self._weights * scales) ** 2

    def find_descent(self, hints: list[Vector]) -> LinkDescent | None:
        """`hints` has, per element, a change of its slots along which it gains alone, or zeros."""
        if not (base := self._probe(0 * self._scales)):
            return None
        hinted = np.r_[join(hints), 0 * self._network.free] / self._scales
        random = np.random.default_rng(0).standard_normal(hinted.size)
        # Hints may cancel, and then any direction will do.
        force = hinted / (largest(hinted) or 1.0) + _BLOCKED * random
        hessian = self._hessian(base)
        soft_modes = self._soft_modes(base, hessian)
        basis, products = np.zeros((2, 0, hinted.size))
        least, blend = np.inf, np.zeros(0)
        while len(basis) < _MOST:
            direction = soft_modes.step(-force)[0]
            direction -= (basis @ direction) @ basis
            stiffest = direction @ (self._stiffness * direction)
            if not direction @ (hessian @ direction) < _BLOCKED * stiffest:
                break
            direction /= np.linalg.norm(direction)
            length = STEP / largest(direction)
            if not len(basis):
                self._announce(-length * direction)
            probe = self._probe(length * direction)
            if descent := self._descent(base, probe, direction):
                return descent
            # The way down from an inflection or a bound is on one side only.
            if not (probe and len(basis)):
                length = -length
                probe = self._probe(length * direction)
                if descent := self._descent(base, probe, -direction):
                    return descent
            if not probe:
                break
            basis = np.vstack([basis, direction])
            products = np.vstack([products, (probe.slopes - base.slopes) / length])
            before, (least, blend) = least, _least_eigenpair(basis @ products.T)
            if len(basis) >= _FEWEST and not least < before / 2 > 0:
                break
            force = blend @ products - least * blend @ basis
            # A probe that met no curvature leaves no residual to follow.
            force = force / (largest(force) or 1.0) + _BLOCKED * np.roll(random, len(basis))
        return self._both_ways(base, blend @ basis) if least < 0 and len(basis) > 1 else None

    def _both_ways(self, base: _Probe, direction: Vector) -> LinkDescent | None:
        self._announce(-STEP * direction / largest(direction))
        for own in (direction, -direction):
            if descent := self._descent(base, self._probe(STEP * own / largest(own)), own):
                return descent
        return None

    def _descent(self, base: _Probe, probe: _Probe | None, direction: Vector) -> LinkDescent | None:
        if probe and (gain := base.merit - probe.merit) > self._allowance:
            step = STEP * direction / largest(direction)
            return LinkDescent(self._run.state.values + step * self._scales, gain)
        return None

    def _announce(self, step: Vector) -> None:
        self._run.executor.announce(Element.probe, self._tasks(step))

    def _tasks(self, step: Vector) -> dict[int, tuple[Task]]:
        state = self._run.state
        targets = state.values + step * self._scales
        objective_scale = largest(self._stiffness) / _STIFFER**2
        tasks = (
            Task(
                state.round,
                Penalty(targets[at], self._slot_multipliers[at], self._weights[at]),
                objective_scale=objective_scale,
                wants_sensitivity=not step.any(),
                accuracy=_ACCURACY,
            )
            for at in self._network.slots
        )
        return {e: (task,) for e, task in enumerate(tasks)}

    def _probe(self, step: Vector) -> _Probe | None:
        """None where an element has no answer, or none that meets its own constraints."""
        state, network = self._run.state, self._network
        targets = state.values + step * self._scales
        found = self._run.executor.send(Element.probe, self._tasks(step))
        replies = [reply for reply in found.values() if reply and reply.violation <= STEP**3]
        if len(replies) < len(found):
            return None
        values = np.r_[join(reply.responses for reply in replies), targets[network.free]]
        slopes = self._stiffness * (targets - values) / self._scales
        agreed = network.with_nearest_free_values(values)
        gaps = network.matrix @ agreed
        merit = sum(reply.objective for reply in replies) + state.multipliers @ gaps
        weights = np.sqrt(_STRICTER / _STIFFER) * self._weights
        merit += np.sum((weights[network.responses] * gaps) ** 2)
        # In a team, the links to the outside stay where they are. The level above tests them.
        outside = self._run.rounds.outside
        held = replace(outside.penalty, weights=weights[outside.positions])
        merit += held.value(agreed[outside.positions])
        return _Probe(replies, float(merit), slopes)

    def _hessian(self, base: _Probe) -> Triplets:
        """A convex model of it, from the elements' blocks. What blocks them is known exactly."""
        parts = []
        for reply, at in zip(base.replies, self._network.slots):
            block = reply.sensitivity.block if reply.sensitivity else np.eye(at.size)
            values, axes = np.linalg.eigh(block)
            axes = np.sqrt(self._stiffness[at])[:, None] * axes
            parts.append(Triplets.of((axes * np.maximum(1 - values, _FLAT)) @ axes.T))
        return Triplets.blocks([*parts, Triplets.diagonal(0.0 * self._network.free)])

    def _soft_modes(self, base: _Probe, hessian: Triplets) -> WorkingSet:
        """The steps that keep the links, and the bounds that would be dear to leave."""
        network, anywhere = self._network, np.full(self._scales.size, np.inf)
        of_slots = (
            reply.sensitivity.reactions if reply.sensitivity else 0 * reply.responses
            for reply in base.replies
        )
        is_slack = np.isin(network.free, network.responses[network.spans])
        reactions = np.r_[join(of_slots), self._slot_multipliers[network.free] * is_slack]
        pinned = np.abs(reactions) * self._scales * STEP**2 > self._allowance
        pinned[network.free] |= network.lower == network.upper
        pinned[self._run.rounds.outside.positions] = True
        links = Triplets.of(network.matrix).scaled(1.0, self._scales)
        agreed = np.zeros(network.rows)
        program = QP(
            0 * self._scales,
            hessian.scaled(1 / largest(self._stiffness)),
            links.scaled(1 / links.row_norms()),
            agreed,
            agreed,
            -anywhere,
            anywhere,
            agreed + np.inf,
        )
        return WorkingSet(program, agreed == 0, pinned)


def _least_eigenpair(matrix: Matrix) -> tuple[float, Vector]:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return float(values[0]), vectors[:, 0]
