"""A study leaves no trace in the model or in its teams."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from openmdao_atc.coordination.loop import Settings
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.errors import OutOfRuns, Waiting
from openmdao_atc.model.hooks.keeping import kept, teams_unrecorded


@contextmanager
def aside(plan: Plan, settings: Settings) -> Iterator[None]:
    """Afterwards the model is as it was."""
    model, problem = plan.model, plan.problem
    plan.begin(settings.budgets)
    try:
        with teams_unrecorded(problem), kept(problem), model.borrowed():
            given = model.snapshot()
            try:
                with kept(problem):
                    yield
            finally:
                # Components may keep what they last computed, in attributes or in files.
                model.restore(given)
                model.codes.ledger.forget_answers()
                with suppress(Exception, OutOfRuns, Waiting):
                    model.run_finally()
    except Waiting as waiting:
        raise RuntimeError(str(waiting)) from None
    finally:
        plan.dismiss_teams()
