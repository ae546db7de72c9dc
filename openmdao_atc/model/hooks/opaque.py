"""A component whose design variables, constraints and optimizer lie out of sight."""

from collections.abc import Callable, Iterator
from hashlib import sha256
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from openmdao_atc.errors import AnalysisFailure, SetupError, Waiting
from openmdao_atc.executors.folder import Folder
from openmdao_atc.executors.session import Conversation
from openmdao_atc.numerics.arrays import Vector, join, split
from openmdao_atc.protocol.wire import Interface, Message, Port

# Inputs that agree to this are those of the last answer. It is the default limit on a link's gap.
_SAME = 1e-5


def local_name(port: Port) -> str:
    return port.name.replace(".", ":")


class Opaque(om.ExplicitComponent):
    """It computes the team's outputs at the team's present design."""

    interface: Interface
    #: `OutsideLoop` sets it meanwhile.
    is_in_run = False

    def __init__(self, session: Conversation) -> None:
        super().__init__()
        self.session = session
        #: The team's present design. Empty for the one that it starts from.
        self.design = ""
        #: The inputs, outputs and objective of its last evaluation.
        self._known: Vector | None = None
        self._is_evaluated = False

    @property
    def objective_name(self) -> str:
        """It differs from every other team's, however they are promoted."""
        return f"{self.pathname}.objective".lstrip(".").replace(".", ":")

    def stand_at(self, design: str, values: Vector, objective: float) -> None:
        self.design, self._known, self._is_evaluated = design, np.r_[values, objective], False

    @property
    def known(self) -> Vector:
        """The inputs, outputs and objective of its last evaluation, or else those that it told."""
        return np.r_[self.interface.flat("value"), 0.0] if self._known is None else self._known

    def mark(self) -> Callable[[], None]:
        """What returns to this design. The next evaluation takes the team back to it too."""
        design, known = self.design, self._known

        def go_back() -> None:
            self.design, self._known, self._is_evaluated = design, known, False

        return go_back

    def is_interim(self) -> bool:
        """Whether a run will go on after this evaluation. `OutsideLoop` replaces it meanwhile."""
        return False

    def describe_anew(self) -> None:
        """Its team may have changed its bounds, variables or choices since the last run."""
        before, now = self.interface, self.session.describe(self.pathname)
        if (now.signature, now.has_objective) != (before.signature, before.has_objective):
            raise SetupError(
                f"the PrivateElement '{self.pathname}' has changed its inputs, its outputs or "
                "whether it has an objective. Call setup on the problem again."
            )
        self.interface, self._is_evaluated = now, False

    @property
    def siblings(self) -> list["Opaque"]:
        """The model's others that have been added so far."""
        return [own for own in _declared(self._problem_meta["model_ref"]()) if own is not self]

    def setup(self) -> None:
        self._known, self._is_evaluated = None, False
        for other in self.siblings:
            if not hasattr(other, "interface"):  # So that all commands start at once.
                other.session.open()
        interface = self.interface = self.session.describe(self.pathname)
        for add, ports in (
            (self.add_input, interface.inputs),
            (self.add_output, interface.outputs),
        ):
            for port in ports:
                add(local_name(port), port.value.reshape(port.shape), units=port.units)
        if interface.has_objective:
            self.add_output(self.objective_name, 0.0, desc="The team's share of the objective")
            self.add_objective(self.objective_name)
        if interface.inputs and (interface.outputs or interface.has_objective):
            self.declare_partials("*", "*", method="fd")

    def compute(self, inputs: Any, outputs: Any) -> None:
        interface = self.interface
        given = join(inputs[local_name(port)].real for port in interface.inputs)
        known, is_interim = self.known, self.is_interim()
        is_current = is_interim and self._is_evaluated and (given == known[: given.size]).all()
        if self.session.is_by_post:  # Within a run, the check tests its links anyway.
            is_same = self._known is not None and np.allclose(given, known[: given.size], _SAME, 0)
            is_current = is_interim or is_same

        def read(reply: Message) -> Vector:
            found = reply.numbers("outputs", known.size - given.size - 1)
            return np.r_[given, found, reply.number("objective", 0.0)]

        if "evaluate" in interface.offers and not is_current:
            try:
                if not np.isfinite(given).all():
                    raise AnalysisFailure("an input is NaN or infinite.")
                fields = {"design": self.design or None, "inputs": given, "is_interim": is_interim}
                known = self.session.ask("evaluate", read, **fields)
            except AnalysisFailure as failure:
                raise om.AnalysisError(f"PrivateElement '{self.pathname}': {failure}") from None
            except Waiting as waiting:
                if self.is_in_run:
                    raise
                raise RuntimeError(str(waiting)) from None
            self._known, self._is_evaluated = known, True
        sizes = (port.value.size for port in interface.outputs)
        for port, values in zip(interface.outputs, split(known[given.size : -1], sizes)):
            outputs[local_name(port)] = values.reshape(port.shape)
        if interface.has_objective:
            outputs[self.objective_name] = known[-1]

    def cleanup(self) -> None:
        super().cleanup()
        self.session.close()


def teams_of(problem: om.Problem) -> list[Opaque]:
    return list(problem.model.system_iter(typ=Opaque))


def describe_teams_anew(problem: om.Problem) -> None:
    teams = teams_of(problem)
    for team in teams:  # So that all commands start at once.
        team.session.open()
    for team in teams:
        team.describe_anew()
    prepare_pauses(problem)


def exchange_of(problem: om.Problem) -> str:
    """Names the folders through which any of its teams answer, at any depth. Empty without one."""
    exchanges = "".join(team.interface.exchange for team in teams_of(problem))
    return exchanges and _short(exchanges)


def prepare_pauses(problem: om.Problem) -> None:
    """Where a run may have to wait for some team, the answers of the others are kept meanwhile."""
    exchange = exchange_of(problem)
    for team in teams_of(problem):
        team.session.may_pause, team.session.journal = bool(exchange), None
        if exchange:
            path = problem.get_outputs_dir("atc_answers", exchange, _short(team.pathname))
            team.session.journal = Folder(path.resolve())
            team.session.journal.scan()


def _short(text: str) -> str:
    return sha256(text.encode(errors="replace")).hexdigest()[:16]


def _declared(system: System) -> Iterator[Opaque]:
    """Those that have been added so far, whether or not their Group is set up."""
    if isinstance(system, Opaque):
        yield system
    elif isinstance(system, om.Group):
        for child in (system._static_subsystems_allprocs | system._subsystems_allprocs).values():
            yield from _declared(child.system)
