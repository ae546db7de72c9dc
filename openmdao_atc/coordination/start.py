"""Find a point where every element has an answer, and scale the problem there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from openmdao_atc.coordination.plan import Plan, Units
from openmdao_atc.coordination.scales import first_scales
from openmdao_atc.elements.start import run_as_it_stands
from openmdao_atc.errors import AnalysisFailure, SetupError
from openmdao_atc.executors.executor import RankExecutor
from openmdao_atc.model.execution.analysis import Analysis
from openmdao_atc.model.execution.flatness import flat_choices
from openmdao_atc.model.execution.view import Model, Snapshot
from openmdao_atc.model.structure.sequence import sequence
from openmdao_atc.numerics.arrays import Vector, join
from openmdao_atc.protocol.element import Element, Revision
from openmdao_atc.scaling.scales import Scales


@dataclass(frozen=True)
class Start:
    #: Unscaled, per element.
    points: list[Vector]
    #: The automatic scales, by which a run is judged even where it keeps the raw numbers.
    natural: Units
    #: The model as it was solved there.
    snapshot: Snapshot


def find_start(
    plan: Plan, executor: RankExecutor, known: Callable[[Plan], Scales | None] | None = None
) -> Start:
    """`known` gives the scales of an earlier run, if they fit."""
    model, design = plan.model, plan.model.structure.design
    model.values[design.entries] = np.clip(model.values[design.entries], design.lower, design.upper)
    given = model.snapshot()
    try:
        model.run()
        consistent = not _settle_constants(model)
    except AnalysisFailure:
        model.restore(given)
        _require_numbers(plan)
        _run_in_turn(plan, executor)
        consistent = False

    started, model.outside.runs_before = model.snapshot(), not consistent
    if model.mark_flat(flat_choices(model)):
        plan.revise()
        executor.assign()
    while True:
        terms = plan.sums.terms()
        model.restore(started)
        is_solved = {e: (consistent and executor.is_mine(e),) for e in executor.everyone}
        adopted = executor.tell(Element.adopt, is_solved)
        answers = executor.require(Element.first_answer, {e: (x,) for e, x in enumerate(adopted)})
        if not (revisions := [found for found in answers if isinstance(found, Revision)]):
            points = [found for found in answers if not isinstance(found, Revision)]
            break
        model.restore(started)
        plan.revise(
            frozenset().union(*(revision.singular for revision in revisions)),
            frozenset().union(*(revision.differenced for revision in revisions)),
        )
        executor.assign()
    model.values[:] = started.outputs
    scales = (known and known(plan)) or first_scales(plan, executor, terms, points)
    model.values[:] = started.outputs
    return Start(points, Units(terms, scales), started)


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


def _run_in_turn(plan: Plan, executor: RankExecutor) -> None:
    """Stand in for a whole model that fails: its constants, then each element where it can."""
    model = plan.model
    model.feed_fields()
    try:
        run_as_it_stands(_constants(model))
    except AnalysisFailure as failure:
        raise SetupError(
            f"a part of the model that no design variable moves fails: {failure}"
        ) from failure
    model.feed_fields()
    frames = executor.tell(Element.frame, executor.to_all())
    for e in [*executor.everyone, *executor.everyone]:  # Twice, for those that feed earlier ones.
        [found] = executor.require(Element.run_as_it_stands, {e: ()})
        model.values[frames[e].states], model.values[frames[e].computed] = found
