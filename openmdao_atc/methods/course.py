"""A method at work: what the loop gives it, and what the loop asks of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from openmdao_atc.methods.state import Meaning, State
from openmdao_atc.numerics.arrays import Indices, Vector, join
from openmdao_atc.protocol.element import Description, Element, OpenElement
from openmdao_atc.protocol.executor import Executor
from openmdao_atc.protocol.network import Network, Outside
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot


@dataclass(frozen=True)
class Setting:
    executor: Executor
    network: Network
    meaning: Meaning
    tol: float
    #: The network's free values at the start.
    free: Vector
    #: The scale of each of the network's values.
    scales: Vector


@dataclass(frozen=True)
class Standing:
    """The infeasibility after a round, with each constraint divided by its scale."""

    #: The largest violation of the elements' own constraints.
    violation: float
    #: The larger of that and the links' largest inconsistency.
    offset: float
    #: The l1 norm of all violations and inconsistencies.
    infeasibility: float
    #: Where `offset` arises: an element or `COORDINATOR`, and the row there.
    culprit: tuple[int, int]
    #: The largest variable, divided by its scale at the start. It reveals divergence.
    magnitude: float
    #: A further residual of the method's own, which must also be within `tol`.
    gap: float = 0.0
    #: Per row of the network, the inconsistency that noise can account for.
    noise: Vector | float = 0.0


class Rounds(ABC):
    """`tolerance_factor` is 1 at first, and shrinks after each check that fails."""

    state: State
    #: Whether it can go on from a better design that the check has found.
    takes_leads = False

    def __init__(self, setting: Setting) -> None:
        self.setting, self.executor = setting, setting.executor
        self.descriptions: list[Description] = self.executor.tell(
            Element.describe, self.executor.to_all()
        )
        #: Earlier rounds whose designs may still be asked for.
        self.keep: frozenset[int] = frozenset()
        #: It is set only for a team's own coordination.
        self.outside = Outside.none()

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def start_warm(self, elements: list[ElementSnapshot], progress: dict[str, Any] | None) -> None:
        """Start with the curvature in an earlier run's checkpoint. The multipliers are set."""

    def aim_at(self, values: Vector) -> None:  # noqa: B027
        """After a warm start: the network's values are expected to end near these."""

    @abstractmethod
    def advance(self) -> None:
        """Let the elements solve, and update the multipliers. `state.round` is this round's."""

    @abstractmethod
    def standing(self) -> Standing: ...

    @abstractmethod
    def is_stuck(self, standing: Standing, is_infeasible: bool, tolerance_factor: float) -> bool:
        """Asked once after every round."""

    @abstractmethod
    def looks_optimal(self, allowed: float, tolerance_factor: float) -> bool:
        """Whether the check would predict a relative decrease of at most `allowed`."""

    @abstractmethod
    def suspected_conflict(self, least_infeasible: int) -> int | None:
        """A round whose design may be a local minimizer of the infeasibility."""

    def conflict_multipliers(self) -> Vector | None:
        """Per row, those of the least inconsistency, if the last step could not narrow it."""
        return None

    def check_weights(self) -> Vector:
        """Per row, the penalty's weight under which the elements check themselves."""
        return self.state.weights

    def check_radii(self, reference: float) -> Vector:
        """Per value, how far it might have to move to show what it can gain of `reference`."""
        return np.maximum(self.setting.scales, np.abs(self.state.values))

    def probe_weights(self) -> Vector:
        """Per row, one that outweighs the elements' curvature, for the test of the links."""
        return self.state.weights

    def finds_no_feasible_design(self) -> bool:
        """A first sign of that, which is enough to give up a trial of choices."""
        return self.suspected_conflict(0) is not None

    def go_on_from(self, points: list[Vector], values: Vector) -> None:
        """A better design: each element's point, and the network's values."""
        raise NotImplementedError

    @abstractmethod
    def designs(self, rounds: list[int]) -> list[list[Vector]]:
        """Per round, each element's point. Round 0 is the start."""

    @abstractmethod
    def scales(self) -> Vector:
        """The scales of the elements' variables."""

    @abstractmethod
    def snapshots(self, detail: Detail) -> list[ElementSnapshot]: ...

    def plain_progress(self) -> dict[str, Any] | None:
        """Whatever else a checkpoint needs, and the state lacks."""
        return None

    @abstractmethod
    def restore(self, elements: list[ElementSnapshot]) -> None: ...

    def resume(self, progress: dict[str, Any] | None) -> None:  # noqa: B027
        """Take back its `plain_progress`."""

    def free_copies(self) -> list[int]:
        """An output's bounds keep its copies from straying, but never hold the output back.

        Returns the elements that have such bounds.
        """
        bounded = [e for e, own in enumerate(self.descriptions) if own.has_bounded_copies]
        if bounded:
            outputs, slots = (
                np.r_[self.state.values, np.nan][self.sources],
                self.state.network.slots,
            )
            self.executor.tell(OpenElement.free_copies, {e: (outputs[slots[e]],) for e in bounded})
        return bounded

    @cached_property
    def sources(self) -> Indices:
        """Per slot, the slot of the output that it copies, or -1."""
        network = self.setting.network
        is_computed = join((own.is_computed for own in self.descriptions), bool)
        subjects, sources = network.value_subjects[: is_computed.size], np.full(network.rows, -1)
        sources[subjects[is_computed]] = np.flatnonzero(is_computed)
        sources[network.subjects[network.spans]] = -1
        return np.where(is_computed, -1, sources[subjects])
