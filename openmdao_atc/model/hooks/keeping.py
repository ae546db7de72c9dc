"""Put a problem's values back after a side study, and those of its private elements too."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import openmdao.api as om
from openmdao.core.component import Component
from openmdao.recorders.recording_manager import _get_all_requesters

from openmdao_atc.model.hooks.opaque import Opaque, teams_of
from openmdao_atc.model.hooks.replacing import replaced


def mark(problem: om.Problem) -> Callable[[], None]:
    """What puts its present values back."""
    stack = ExitStack()
    for own in _with_teams(problem):
        model = own.model
        for vector in (model._outputs, model._inputs, model._residuals):
            stack.callback(vector.set_val, vector.asarray(copy=True))
        for system in model.system_iter(typ=Component):
            for side in system._var_discrete.values():
                for meta in side.values():
                    stack.callback(meta.update, val=meta["val"])
            if isinstance(system, Opaque):
                stack.callback(system.mark())
    return stack.close


def mark_teams(problem: om.Problem) -> Callable[[], None]:
    """What points its teams to their present designs, as often as it is called."""
    marks = [team.mark() for team in teams_of(problem)]

    def go_back() -> None:
        for own in marks:
            own()

    return go_back


@contextmanager
def kept(problem: om.Problem) -> Iterator[None]:
    go_back = mark(problem)
    try:
        yield
    finally:
        go_back()


@contextmanager
def teams_unrecorded(problem: om.Problem) -> Iterator[None]:
    with ExitStack() as stack:
        for element in teams_of(problem):
            stack.enter_context(replaced(element.session, "is_aside", True))
        yield


@contextmanager
def teams_warm(problem: om.Problem, is_warm: bool) -> Iterator[None]:
    """Meanwhile, teams that are started may keep what they have learned since their last start."""
    with ExitStack() as stack:
        for element in teams_of(problem):
            stack.enter_context(replaced(element.session, "is_warm", is_warm))
        yield


@contextmanager
def unrecorded(problem: om.Problem) -> Iterator[None]:
    with ExitStack() as stack:
        for requester in _get_all_requesters(problem):
            stack.enter_context(replaced(requester._rec_mgr, "_recorders", []))
        yield


def _with_teams(problem: om.Problem) -> Iterator[om.Problem]:
    """And those of its teams in this process, to any depth."""
    yield problem
    for team in teams_of(problem):
        if own := team.session.problem:
            yield from _with_teams(own)
