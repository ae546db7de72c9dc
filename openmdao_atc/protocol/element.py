"""The element boundary: all that an element can be asked, and the plain data that passes.

Every number is scaled. A *slot* is one value that an element contributes to the links.
"""

from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias

from openmdao_atc.numerics.arrays import Indices, Mask, Matrix, Vector
from openmdao_atc.protocol.choices import Offer, Options, Runs
from openmdao_atc.protocol.coupling import CouplingTerms
from openmdao_atc.protocol.frame import Frame
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Domain, Sample
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot

#: The entries that an element computes, and the fields of its blocks.
Outputs: TypeAlias = tuple[Vector, list[list[Vector]]]


@dataclass(frozen=True)
class Description:
    """Per slot."""

    #: The bounds of a shared design variable. Infinite for anything else.
    lower: Vector
    upper: Vector
    #: It is an output of the element's analysis, and no variable of its optimizer.
    is_computed: Mask
    #: Some copy of an output has bounds, so the element wants `free_copies`.
    has_bounded_copies: bool = False


@dataclass(frozen=True)
class Task:
    """Minimize the element's objective plus `penalty`, under its own constraints."""

    round: int
    penalty: Penalty
    coupling: CouplingTerms | None = None
    #: Earlier rounds whose designs may still be asked for.
    keep: frozenset[int] = frozenset()
    #: What the whole objective changes by over one scale of a link.
    objective_scale: float = 1.0
    #: Whether to tell its `Sensitivity`, and with how many margins.
    wants_sensitivity: bool = False
    margins: int = 0
    #: The share of its move that the answer may be off by. 0 asks for a full solve.
    accuracy: float = 0.0
    #: Per slot, the coordinator's scale, or zero.
    scales: Vector | float = 0.0
    #: Its last answer was given up, so it starts from where it stood before that.
    is_retry: bool = False


#: The most that a check's `slope_weights` are of its `weights`.
SLACKENED = 0.03
#: The trust radius of the model that an element tells, in its variables' scales.
MODEL_RADIUS = 2.0


def most_margins(links: int) -> int:
    """With fewer, limits come as a surprise. With more, the master problem grows for nothing."""
    return min(3 * links, links + 30) + 10


@dataclass(frozen=True)
class Sensitivity:
    """An element's quadratic model, about its own best point near its answer.

    Its values `z` are the slots, and then nameless *margins* to the element's nearest limits. Each
    margin counts as penalized with the weight `sqrt(objective_scale)`. The bounds of shared design
    variables are left to the coordinator.
    """

    #: `w dz/dt / w`. That is symmetric, and 1 where the element is indifferent.
    block: Matrix
    #: Per value, the objective's slope. Per slot, the part of it that a bound holds back.
    slopes: Vector
    reactions: Vector
    #: From the answer to that point: per slot, and in the objective.
    shift: Vector
    change: float
    #: What its objective would rise by, to first order, if its constraints were met exactly.
    violation_cost: float
    #: The largest of its Lagrangian along one variable, per scale squared.
    curvature: float
    #: Per slot, that along its copy. Zero for an output, and infinite if it isn't known.
    diagonal: Vector
    #: Per margin, how far it may fall and rise.
    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class Reply:
    responses: Vector
    #: The element's share of the objective.
    objective: float
    #: Of its own constraints: the largest violation, their sum, and the row of the largest.
    violation: float = 0.0
    infeasibility: float = 0.0
    worst: int = 0
    #: How far its variables moved, and the largest of them.
    moved: float = 0.0
    magnitude: float = 0.0
    sensitivity: Sensitivity | None = None
    #: How far the objective, with its constraints at their multipliers, and each slot may be off.
    noise: Vector | None = None
    #: Per slot, `sum(abs(dy/dx * x))` over the element's variables, or zeros if it can't tell.
    scales: Vector | float = 0.0


@dataclass(frozen=True)
class Question:
    """Is this point optimal at these multipliers? The penalty is centred on its own responses."""

    point: Vector
    multipliers: Vector
    weights: Vector
    #: What a gain in the objective is relative to, and the driver's `tol`.
    objective_reference: float
    tol: float
    #: Per slot that copies another element's output, that output's scale. Otherwise zero.
    scales: Vector
    #: Where the objective has vanished beside its change since the start: the reference without
    #: that change, which a variable that has not settled is held to. Otherwise zero.
    least_reference: float = 0.0
    #: The penalty's curvature would excuse a slope, so slopes are judged under these weights.
    slope_weights: Vector | None = None


@dataclass(frozen=True)
class Assessment:
    responses: Vector
    #: Relative, as in a `Verification`.
    violation: float
    optimality: float
    #: False where an element makes no check, so that only its last answer speaks for it.
    is_checked: bool = True
    #: Where noise hides the rest: a bound on what is left to gain, relative as `optimality` is,
    #: and per slot, how far its value may be off.
    error_bound: float = 0.0
    noise: Vector | float = 0.0
    #: A change of its slots along which it would gain without the penalty. Zeros where that wasn't
    #: tested, and None where it was and there is none.
    descent: Vector | None = None
    #: No design nearby meets its own constraints, whatever its links are.
    has_conflict: bool = False
    #: Those of its own constraints. A team keeps them to itself.
    multipliers: Vector | None = None


@dataclass(frozen=True)
class Hints:
    """What an element that shows no derivatives tells of its scales. Nothing here is scaled."""

    entries: Indices
    scales: Vector
    origins: Vector
    objective_scale: float


@dataclass(frozen=True)
class Revision:
    """Components whose treatment must change, which only running the model shows."""

    #: Their states must go to the element's optimizer.
    singular: frozenset[int] = frozenset()
    #: They have no partials.
    differenced: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Inside:
    domain: Domain
    start: Vector
    scales: Vector
    takes_gradients: bool
    #: Its runs are the cost, so they are to be spared.
    runs_code: bool


class Element(Protocol):
    """A part that optimizes itself. Where its analysis fails, a verb raises `AnalysisFailure`."""

    def frame(self) -> Frame:
        """As of the present scales and bounds."""

    # The start of a run. These numbers are unscaled.

    def adopt(self, is_solved: bool) -> Vector:
        """Take its point from the model, and its outputs too if the model `is_solved` there."""

    def run_as_it_stands(self) -> tuple[Vector, Vector]:
        """From the model's values. Returns its states, and its outputs as far as it has any."""

    def first_answer(self, given: Vector) -> Vector | Revision:
        """The point nearest to `given` at which its analysis has an answer."""

    def hints(self) -> Hints | None:
        """None where its derivatives tell its scales."""

    def sample(self, x: Vector, linearized: bool) -> Sample:
        """Its functions at `x`. A private element shows only those of its last answer."""

    def begin(self, point: Vector, scales: Vector) -> None: ...

    # The rounds.

    def describe(self) -> Description: ...

    def report(self) -> Reply:
        """Where it stands, without a solve."""

    def solve(self, task: Task) -> Reply: ...

    def hold(self, values: Vector) -> None:
        """Per choice that it reads, an unscaled value, or NaN to let it move between options."""

    # The check, the recorders and restart. No method sees what these return.

    def probe(self, task: Task) -> Reply:
        """The answer that `solve` would give. The element stays where it is."""

    def check(self, question: Question) -> Assessment: ...

    def designs(self, rounds: list[int]) -> list[Vector]: ...

    def scales(self) -> Vector: ...

    def outputs(self, x: Vector) -> Outputs:
        """All that it computes at one of its designs."""

    def place(self, x: Vector, outputs: Outputs | None) -> None:
        """Put its states, and those outputs, into this process's model."""

    def rest_at(self, x: Vector) -> None:
        """The run has ended. Leave its subproblem there, for the user to inspect."""

    def snapshot(self, detail: Detail) -> ElementSnapshot: ...

    def restore(self, snapshot: ElementSnapshot) -> Reply:
        """Stand where the snapshot was taken."""


class OpenElement(Element, Protocol):
    """An element whose components are part of the coordinator's own model."""

    def open(self) -> Inside: ...

    def confine(self, lower: Vector, upper: Vector) -> None:
        """Give its variables other bounds."""

    def computed_at(self, x: Vector) -> Vector:
        """The entries among its `outputs`, which may spare a run for the fields."""

    def refine(self, request: Request, round_number: int) -> list[Sample]:
        """Solve from the coordinator's point. Returns those linearized, and last the solution."""

    def insist(self, x: Vector) -> None:
        """It has failed at a consistent point. If that was a bug, raise it."""

    def follow(self, arguments: Vector, task: Task) -> tuple[Reply, Vector | None]:
        """For coupling functions: their values there, and the slopes of the relaxed objective."""

    def free_copies(self, outputs: Vector) -> None:
        """Per slot, the output that it copies, or NaN. A bound that one has reached is dropped."""

    def try_options(self, options: Options | Runs) -> list[Sample | None]:
        """A sample per start, and then per other point."""

    def inherit(self, snapshot: ElementSnapshot) -> None:
        """Take only the curvature and the multipliers, which are another run's."""

    def take_over(self, snapshot: ElementSnapshot) -> None:
        """Go on exactly as its instance in another process would, with no analysis."""


class TeamElement(Element, Protocol):
    """An element behind the wire."""

    def post(self, verb: str, *arguments: Any) -> None:
        """Set it to work on what it is about to be asked, so that all teams work at once."""

    def announce(self, verb: str, *arguments: Any) -> None:
        """It may soon be asked this. Where each exchange takes a day, that is worth a question."""

    def is_unchanged(self) -> bool:
        """Whether the team still gives the answer that was restored. If not, that is replaced."""

    def offer(
        self,
        base: ElementSnapshot,
        penalty: Penalty,
        refused: list[str],
        objective_reference: float,
    ) -> Offer | Literal[False]:
        """From that design, and with none of the choices of those. False if no other is left."""
