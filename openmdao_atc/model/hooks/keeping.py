"""Put a problem's values back after a side study, and those of its private elements too."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import openmdao.api as om
from openmdao.core.component import Component
from openmdao.recorders.recording_manager import _get_all_requesters

from openmdao_atc.model.hooks.opaque import Opaque
from openmdao_atc.model.hooks.replacing import replaced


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
                    # Its next run asks the team again, which takes that back to this design.
                    stood = {"design": system.design, "_known": system._known}
                    stack.callback(system.__dict__.update, stood, _is_evaluated=False)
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
        if team := getattr(element.session.channel, "_team", None):
            yield team._problem
