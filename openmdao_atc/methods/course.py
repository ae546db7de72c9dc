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
from openmdao_atc.protocol.network import Network
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot


@dataclass(frozen=True)
class Setting:
    executor: Executor
    network: Network
    meaning: Meaning
    tol: float
    #: The network's free values at the start.
    free: Vector
    #: Per position in the network's values, a large but plausible change.
    scales: Vector


@dataclass(frozen=True)
class Standing:
    """How far a round has left the design from feasible, with each function in its own size."""

    #: The largest offset among the elements' own constraints, and among those and the links.
    violation: float
    offset: float
    #: The sum of all offsets.
    infeasibility: float
    #: Whose the largest is: an element or `COORDINATOR`, and a row of that.
    culprit: tuple[int, int]
    #: The largest variable, in its first sizes.
    magnitude: float
    #: What the method itself wants within `tol`, besides the inconsistency.
    gap: float = 0.0
    #: Per row of the network, the inconsistency that noise excuses.
    noise: Vector | float = 0.0


class Rounds(ABC):
    """`caution` is 1 at first, and shrinks after each check that fails."""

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

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def start_warm(self, elements: list[ElementSnapshot], progress: dict[str, Any] | None) -> None:
        """Start with the curvature in an earlier run's checkpoint. The multipliers are set."""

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
        """Whether a check would find no more than `allowed` to gain, relative to the objective."""

    @abstractmethod
    def suspected_conflict(self, least_infeasible: int) -> int | None:
        """A round whose design may be as near to feasible as any can be."""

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
        """Per variable of the elements, a large but plausible change."""

    @abstractmethod
    def snapshots(self, detail: Detail) -> list[ElementSnapshot]: ...

    def plain_progress(self) -> dict[str, Any] | None:
        """Whatever else a checkpoint needs, and the state lacks."""
        return None

    @abstractmethod
    def restore(self, elements: list[ElementSnapshot]) -> None: ...

    def resume(self, checkpoint: dict[str, Any]) -> None:  # noqa: B027
        """Take back the rest of its own checkpoint."""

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
