"""Find a point where every element has an answer, and scale the problem there."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from openmdao_atc.coordination.plan import Plan, Units
from openmdao_atc.coordination.scales import first_scales
from openmdao_atc.coordination.team import Team
from openmdao_atc.errors import AnalysisFailure, SetupError
from openmdao_atc.model.derivatives.undeclared import Undeclared
from openmdao_atc.model.execution.analysis import Analysis
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.structure.sequence import sequence
from openmdao_atc.numerics.arrays import Vector, join
from openmdao_atc.numerics.factors import Singular
from openmdao_atc.scaling.scales import Scales

# Points tried for an element that has no answer at the user's start.
_ATTEMPTS = 40


@dataclass(frozen=True)
class Start:
    #: Unscaled, per element.
    points: list[Vector]
    #: The automatic scales, by which a run is judged even where it keeps the raw numbers.
    natural: Units


def find_start(team: Team, known: Callable[[Plan], Scales] | None = None) -> Start:
    """`known` gives the scales of a run that is being resumed."""
    plan = team.plan
    model, design = plan.model, plan.model.structure.design
    model.values[design.entries] = np.clip(model.values[design.entries], design.lower, design.upper)
    given = model.snapshot()
    try:
        model.run()
        consistent = not _settle_constants(model)
    except AnalysisFailure:
        model.restore(given)
        _require_numbers(plan)
        _run_in_turn(team)
        consistent = False

    started = model.snapshot()
    while True:
        terms = plan.sums.terms()
        model.restore(started)
        try:
            points = _first_answers(team, consistent)
            break
        except _Revision as found:
            model.restore(started)
            plan.revise(found.singular, found.differenced)
            team.assign()
    model.values[:] = started.outputs
    scales = known(plan) if known else first_scales(team, terms, points)
    model.values[:] = started.outputs
    return Start(points, Units(terms, scales))


@dataclass(eq=False)
class _Revision(Exception):
    """What only running the model shows."""

    singular: frozenset[int] = frozenset()
    differenced: frozenset[int] = frozenset()


def _constants(model: Model) -> Analysis:
    """What the responses need and the design doesn't move, in the order of its connections."""
    structure, none = model.structure, np.zeros(0, int)
    fixed = model.everywhere(sequence(structure, structure.needed - structure.active))
    return Analysis(model, "constants", fixed, none, none)


def _settle_constants(model: Model) -> bool:
    """Some may run before their sources, which a stock driver's many runs mend. True if any do."""
    structure = model.structure
    fixed = structure.needed - structure.active
    late = (source > k for k in fixed if not structure.loops[k] for source in structure.sources[k])
    if not any(late):
        return False
    constants = _constants(model)
    constants.evaluate(constants.adopt(consistent=False))
    model.feed_fields()
    return True


def _require_numbers(plan: Plan) -> None:
    """No other start mends an input that was left as NaN."""
    structure = plan.model.structure
    reads = join((structure.components[k].reads for k in structure.needed), int)
    is_given = structure.producer[reads] < 0
    if (unset := reads[is_given & np.isnan(plan.model.values[reads])]).size:
        raise SetupError(f"'{structure.label(unset[0])}' is NaN. Give it a value with set_val.")


def _run_in_turn(team: Team) -> None:
    """Stand in for a whole model that fails: its constants, then each element where it can."""
    model = team.plan.model

    def run(analysis: Analysis, is_constant: bool = False) -> tuple[Vector, Vector]:
        before = model.values[analysis.computed]
        try:
            analysis.guess_states()
            analysis.evaluate(analysis.adopt(consistent=False))
        except AnalysisFailure as failure:
            if is_constant:
                raise SetupError(
                    f"a part of the model that no design variable moves fails: {failure}"
                ) from failure
            return model.values[analysis.states], before
        return model.values[analysis.states], model.values[analysis.computed]

    model.feed_fields()
    run(_constants(model), is_constant=True)
    model.feed_fields()
    for e in [*team.everyone, *team.everyone]:
        analysis = team.plan.analyses[e]
        [found] = team.require(team.each(lambda e: run(team.plan.analyses[e]), [e]), [e])
        model.values[analysis.states], model.values[analysis.computed] = found


def _first_answers(team: Team, consistent: bool) -> list[Vector]:
    plan, given = team.plan, team.adopt(consistent)

    def answer(e: int) -> Vector | _Revision:
        analysis, singular = plan.analyses[e], 0
        for attempt, point in enumerate(_candidates(analysis, given[e]), start=1):
            try:
                analysis.partials(point)
                analysis.audit()
                return point
            except Undeclared as missing:
                if plan.uses_gradients(e):
                    raise
                return _Revision(differenced=missing.components)  # Only the check needs them.
            except AnalysisFailure as failure:
                singular += isinstance(failure, Singular)
                if isinstance(failure, Singular) and failure.components and singular == 3:
                    return _Revision(singular=frozenset(failure.components))
                if attempt == _ATTEMPTS:
                    raise
        raise AssertionError("the candidates never run out")

    answers = team.require(team.each(answer, team.everyone))
    if revisions := [found for found in answers if isinstance(found, _Revision)]:
        raise _Revision(
            frozenset().union(*(revision.singular for revision in revisions)),
            frozenset().union(*(revision.differenced for revision in revisions)),
        )
    return [found for found in answers if isinstance(found, np.ndarray)]


def _candidates(analysis: Analysis, point: Vector) -> Iterator[Vector]:
    """The point itself, then seeded random ones ever further from it, within the bounds."""
    yield point
    lower, upper = (bound[analysis.variables] for bound in analysis.model.structure.bounds)
    span = upper - lower
    size = np.where(np.isfinite(span), span, np.maximum(np.abs(point), 1.0))
    random = np.random.default_rng(0)
    for spread in np.geomspace(1e-3, 3.0, _ATTEMPTS // 2).repeat(2):
        moved = point + spread * size * random.standard_normal(point.size)
        # Reflect off the bounds: the bound itself is often where an analysis fails.
        inward = np.where(
            moved < lower, 2 * lower - moved, np.where(moved > upper, 2 * upper - moved, moved)
        )
        yield np.clip(inward, lower, upper)
