"""The loop: solve, update, judge."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from openmdao_atc.coordination.checkpoint import Resume
from openmdao_atc.coordination.judge import Judge
from openmdao_atc.coordination.outcome import Status, Verdict, Watcher
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.coordination.schedules import waves
from openmdao_atc.coordination.start import find_start
from openmdao_atc.coordination.team import Team
from openmdao_atc.errors import ElementFailure, SetupError
from openmdao_atc.methods.base import Method
from openmdao_atc.model.view import culprit, name_element
from openmdao_atc.numerics.arrays import largest
from openmdao_atc.numerics.network import COORDINATOR


@dataclass(frozen=True)
class Settings:
    method: Method
    tol: float
    maxiter: int
    normalize: bool


def coordinate(team: Team, settings: Settings, watcher: Watcher, resume: Resume | None) -> None:
    """Run to a verdict, which goes to the watcher. The model is left at the final design."""
    model, method, judge = team.plan.model, settings.method, None
    given = model.snapshot()

    def stop(verdict: Verdict) -> None:
        model.restore(given)
        if judge:
            with suppress(KeyboardInterrupt):
                judge.leave_at()
        watcher.stopped(verdict)

    try:
        with model.in_place(), _naming_elements(team.plan):
            try:
                if resume:
                    model.values[model.structure.design.entries] = resume.design
                run = Run(
                    team,
                    find_start(team, resume.scales if resume else None),
                    settings.normalize,
                    settings.tol,
                )
                if resume:
                    resume.apply(run, method)
                judge = Judge(run, method, settings.maxiter)
                watcher.began(run)
                if verdict := judge.before_rounds():
                    return stop(verdict)
                if not resume:
                    method.start(run.state)
                while verdict is None:
                    with watcher.during(run.state.round + 1):
                        _solve_round(run, method)
                        summary = run.summarize()
                        verdict = judge.after_round(summary)
                        watcher.round_ended(run, summary, verdict)
                for subproblem, sample in zip(team.plan.subproblems, run.state.samples):
                    subproblem.rest_at(sample.x)
            except ElementFailure as failure:
                stop(Verdict(Status.SUBPROBLEM_FAILED, str(failure)))
            except KeyboardInterrupt:
                stop(Verdict(Status.INTERRUPTED, "The model holds the best design so far."))
                raise
    except Exception:
        model.restore(given)
        raise


def _solve_round(run: Run, method: Method) -> None:
    state = run.state
    state.round += 1
    for wave in waves(state, method.schedule, method._inner_tolerance(state)):
        requests = {e: method._request(state, e) for e in wave}
        for e, visited in zip(wave, run.team.solve(requests, state.round)):
            state.moved[e] = largest(visited[-1].x - requests[e].start)
            state.accept(e, visited)
        for e in wave:
            state.settle(e)
        if state.network.coupler is not None:
            _update_coupler(run, state.network.coupler, follows=not method._is_joint)
    state.settle(COORDINATOR)
    method.update(state)
    run.team.end_round()


def _update_coupler(run: Run, coupler: int, follows: bool) -> None:
    """Evaluate the coupling functions. Outside a joint model, they follow the elements."""
    state, tied = run.state, run.state.network.tied
    x = state.values[state.network.responses[tied]] if follows else state.samples[coupler].x
    linearized = run.plan.uses_gradients(coupler)
    [sample] = run.team.each(lambda e: run.team.sample(e, x, linearized), [coupler])
    if sample:
        state.accept(coupler, [sample])
        if follows and linearized:  # Only for the record: the prices that the ties would have.
            state.multipliers[tied] = -sample.relaxed_gradient(state.pull(coupler))


@contextmanager
def _naming_elements(plan: Plan) -> Iterator[None]:
    """An error from a run of the whole model also says which element it came from."""
    try:
        yield
    except SetupError:
        raise
    except Exception as error:
        node = plan.model.structure.nodes.get(culprit(error) or "?")
        homes = [
            e.name for e in plan.layout.elements if node and node.components & e.sequence.members
        ]
        if homes:
            name_element(error, homes[0])
        raise
