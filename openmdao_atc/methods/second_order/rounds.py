"""The rounds of `second_order`, as the loop sees them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from openmdao_atc.methods.base import Method
from openmdao_atc.methods.course import Rounds, Setting, Standing
from openmdao_atc.methods.second_order.coordinator import Coordinator
from openmdao_atc.methods.second_order.state import JointState
from openmdao_atc.nlp.check.tolerances import GAIN_ALLOWED
from openmdao_atc.nlp.program import NOISES
from openmdao_atc.nlp.sqp.stall import StallTest
from openmdao_atc.nlp.sqp.state import SQPState
from openmdao_atc.numerics.arrays import Vector, join, largest
from openmdao_atc.protocol.element import Element, Inside, OpenElement
from openmdao_atc.protocol.memory import Trail
from openmdao_atc.protocol.network import COORDINATOR
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot, Journal
from openmdao_atc.scaling.functions import joint_scales


@dataclass(kw_only=True)
class CoordinatedState(JointState):
    coordinator: Coordinator = field(init=False)


class JointRounds(Rounds):
    state: CoordinatedState
    takes_leads = True

    def __init__(self, method: Method, setting: Setting) -> None:
        super().__init__(setting)
        insides: list[Inside] = self.executor.tell(OpenElement.open, self.executor.to_all())
        samples = self.executor.require(
            Element.sample, {e: (i.start, True) for e, i in enumerate(insides)}
        )
        self._method, self._first_scales = method, join(inside.scales for inside in insides)
        self.state = CoordinatedState(
            network=setting.network,
            meaning=setting.meaning,
            tol=setting.tol,
            objectives=np.array([sample.objective for sample in samples]),
            values=np.r_[join(sample.slots for sample in samples), setting.free],
            multipliers=np.zeros(setting.network.rows),
            weights=np.ones(setting.network.rows),
            executor=self.executor,
            domains=[inside.domain for inside in insides],
            samples=samples,
            histories=[[sample] for sample in samples],
            scales=np.r_[self._first_scales, np.maximum(1.0, np.abs(setting.free))],
            expensive=frozenset(e for e, inside in enumerate(insides) if inside.runs_code),
        )
        self.free_copies()
        self._trail, self._stall = Trail(self._points()), StallTest(setting.tol)
        self._journals = [Journal() for _ in samples]
        #: The forecasts of the last two rounds.
        self._forecasts = np.inf, np.inf
        #: The step from a warm start is expected to pass the check.
        self._has_arrived = False

    def start(self) -> None:
        self._method.start(self.state)

    def start_warm(self, elements: list[ElementSnapshot], progress: dict[str, Any] | None) -> None:
        state = self.state
        for history, own in zip(state.histories, elements):
            history[:] = [*own.stand_ins(history[-1]), history[-1]]
        if not progress or (earlier := SQPState.of(progress)).is_restoring:
            return self.start()
        point = state.joint.point(state.samples, state.free)
        state.coordinator = Coordinator(state, earlier.carried_to(point))
        state.coordinator.step()
        self._forecasts = np.inf, state.coordinator.forecast(is_corrector=True)
        self._has_arrived = self._forecasts[1] <= GAIN_ALLOWED * state.tol

    def advance(self) -> None:
        state, coupler = self.state, self.state.network.coupler
        if self._has_arrived:  # Then that step is this round, and the check takes the gradients.
            self._has_arrived = False
            return self._trail.note(state.round, self._points(), self.keep)
        self.free_copies()
        solving = (e for e in self.executor.everyone if e != coupler)
        messages = {e: (state.coordinator.targets.request(e), state.round) for e in solving}
        for e, visited in self.executor.send(OpenElement.refine, messages).items():
            # The coordinator takes an element back from a start that has no derivatives.
            state.accept(e, visited or [state.samples[e]])
        if coupler is not None:
            found = self.executor.send(Element.sample, {coupler: (state.samples[coupler].x, True)})
            state.accept(coupler, [found[coupler] or state.samples[coupler]])
        self._method.update(state)
        self._trail.note(state.round, self._points(), self.keep)
        self._forecasts = self._forecasts[1], state.coordinator.forecast()

    def standing(self) -> Standing:
        state, joint, signed_violations = self.state, self.state.joint, self._signed_violations()
        jacobian = joint.jacobian([history[-1] for history in state.histories])
        noise = joint.noise([history[-1] for history in state.histories])
        offsets = np.maximum(np.abs(signed_violations) - noise / 2, 0.0) / joint_scales(
            joint, jacobian, self._joint_scales(), signed_violations
        )
        worst, culprit = int(offsets.argmax()), COORDINATOR
        rows = joint.links
        if worst >= rows.stop:
            culprit, rows = next(p for p in enumerate(joint.constraints) if worst < p[1].stop)
        return Standing(
            violation=largest(offsets[joint.links.stop :]),
            offset=largest(offsets),
            infeasibility=float(offsets.sum()),
            culprit=(culprit, worst - rows.start),
            magnitude=largest(join(self._points()) / self._first_scales),
            gap=largest(offsets) / 3,  # In the current scales, which may be finer than the first.
            noise=NOISES * noise[joint.links],
        )

    def is_stuck(self, standing: Standing, is_infeasible: bool, tolerance_factor: float) -> bool:
        state, coordinator = self.state, self.state.coordinator
        coordinator.is_noise_known = tolerance_factor < 1
        noise = state.joint.noise([history[-1] for history in state.histories])
        signed_violations = np.maximum(np.abs(self._signed_violations()) - noise / 2, 0.0)
        self._stall.note(state.objective + state.meaning.constant, signed_violations)
        weighted = float(np.linalg.norm(coordinator.progress.multipliers * noise))
        is_lost = self._stall.has_stalled(
            tolerance_factor, coordinator.progress.row_scales, weighted
        )
        if coordinator.progress.has_restarted or (
            is_lost and is_infeasible and coordinator.sqp.start_over()
        ):
            self._stall.clear()
            return False
        return coordinator.sqp.is_stuck or is_lost

    def looks_optimal(self, allowed: float, tolerance_factor: float) -> bool:
        before, now = self._forecasts
        # On a fine mesh, rounding may keep the forecast above a tightened tolerance.
        return now <= allowed or 0.5 * before < now <= allowed / tolerance_factor**0.5

    def suspected_conflict(self, least_infeasible: int) -> int | None:
        return self.state.round if self.state.coordinator.suspects_conflict else None

    def finds_no_feasible_design(self) -> bool:
        progress = self.state.coordinator.progress
        return progress.is_restoring and bool(
            progress.failures or progress.restarts or progress.stalls > 1
        )

    def go_on_from(self, points: list[Vector], values: Vector) -> None:
        state = self.state
        found = state.evaluate(
            [np.clip(x, d.lower, d.upper) for x, d in zip(points, state.domains)]
        )
        if None not in found:
            state.coordinator.go_on_from([s for s in found if s], values[state.network.free])
        self._stall.clear()

    def designs(self, rounds: list[int]) -> list[list[Vector]]:
        return [self._trail.at(number) for number in rounds]

    def scales(self) -> Vector:
        return self._joint_scales()[: self._first_scales.size]

    def snapshots(self, detail: Detail) -> list[ElementSnapshot]:
        parts = zip(self._journals, self.state.samples, self.state.histories)
        return [journal.snapshot(sample, history, detail) for journal, sample, history in parts]

    def plain_progress(self) -> dict[str, Any]:
        return self.state.coordinator.progress.plain()

    def restore(self, elements: list[ElementSnapshot]) -> None:
        state = self.state
        self.free_copies()
        messages = {
            e: (np.clip(own.point, domain.lower, domain.upper), False)
            for e, (own, domain) in enumerate(zip(elements, state.domains))
        }
        for e, sample in enumerate(self.executor.require(Element.sample, messages)):
            state.accept(e, [elements[e].recall(sample, state.histories[e])])
        self._trail = Trail(self._points())

    def resume(self, progress: dict[str, Any] | None) -> None:
        if progress:
            self.state.coordinator = Coordinator(self.state, SQPState.of(progress))
        else:
            self.start()

    def free_copies(self) -> list[int]:
        state, joint, bounded = self.state, self.state.joint, super().free_copies()
        for e, inside in zip(
            bounded, self.executor.tell(OpenElement.open, dict.fromkeys(bounded, ()))
        ):
            state.domains[e], span = inside.domain, joint.spans[e]
            joint.lower[span], joint.upper[span] = inside.domain.lower, inside.domain.upper
        return bounded

    def _points(self) -> list[Vector]:
        return [sample.x for sample in self.state.samples]

    def _signed_violations(self) -> Vector:
        state = self.state
        return state.joint.signed_violation(state.joint.values(state.samples, state.free))

    def _joint_scales(self) -> Vector:
        state = self.state
        return np.maximum(state.scales, np.abs(state.joint.point(state.samples, state.free)))
