"""Put a problem's values back after a side study, and those of its private elements too."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol, runtime_checkable

import openmdao.api as om
from openmdao.core.component import Component
from openmdao.recorders.recording_manager import _get_all_requesters

from openmdao_atc.model.hooks.opaque import Opaque
from openmdao_atc.model.hooks.replacing import replaced


@runtime_checkable
class _HoldsProblem(Protocol):
    """The channel to a team in this process."""

    problem: om.Problem | None


@contextmanager
def kept(problem: om.Problem) -> Iterator[None]:
    with ExitStack() as stack:
        for own in (problem, *_problems_of_teams(problem)):
            model = own.model
            for vector in (model._outputs, model._inputs, model._residuals):
                stack.callback(vector.set_val, vector.asarray(copy=True))
            for system in model.system_iter(typ=Component):
                for side in system._var_discrete.values():
                    for meta in side.values():
                        stack.callback(meta.update, val=meta["val"])
                if isinstance(system, Opaque):
                    stack.enter_context(system.kept())
        yield


@contextmanager
def teams_unrecorded(problem: om.Problem) -> Iterator[None]:
    with ExitStack() as stack:
        for element in problem.model.system_iter(typ=Opaque):
            stack.enter_context(replaced(element.session, "is_aside", True))
        yield


@contextmanager
def unrecorded(problem: om.Problem) -> Iterator[None]:
    with ExitStack() as stack:
        for requester in _get_all_requesters(problem):
            stack.enter_context(replaced(requester._rec_mgr, "_recorders", []))
        yield


def _problems_of_teams(problem: om.Problem) -> Iterator[om.Problem]:
    for element in problem.model.system_iter(typ=Opaque):
        if isinstance(channel := element.session.channel, _HoldsProblem) and channel.problem:
            yield channel.problem
