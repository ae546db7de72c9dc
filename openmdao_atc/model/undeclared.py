"""Find inputs that move an output although no partial says so."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import openmdao.api as om

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.sequence import lineage
from openmdao_atc.model.view import Model, as_failure
from openmdao_atc.numerics.arrays import Mask, Vector, join, largest

_NUDGE = 1e-4
# A relative change below this is rounding, or a dependence too weak to move the optimum.
_UNMOVED = 1e-10


def find_undeclared(model: Model) -> Iterator[tuple[int, str, str]]:
    """Yield (component, output, input), by nudging each input that some output disowns."""
    structure = model.structure
    used = np.zeros(model.values.size, bool)
    used[join((structure.components[k].reads for k in structure.active), int)] = True
    used[np.r_[structure.objectives.entries, structure.constraints.entries]] = True
    for k in sorted(structure.active):
        path = structure.components[k].path
        system = model.wiring.systems[path]
        automatic = isinstance(system, om.ExecComp) and not system._manual_decl_partials
        if not (
            automatic or system.matrix_free or any(n.approximates for n in lineage(structure, path))
        ):
            yield from ((k, *pair) for pair in _probe(model, system, used))


def _probe(model: Model, system: om.ExplicitComponent, used: Mask) -> list[tuple[str, str]]:
    wiring, moves = model.wiring, model.structure.moves
    implicit = isinstance(system, om.ImplicitComponent)
    outputs = [
        o
        for o in system._var_abs2meta["output"]
        if implicit or used[wiring.output_entries[o]].any()
    ]
    # Inputs that the same outputs disown are nudged together.
    suspects = defaultdict(list)
    for path in system._var_abs2meta["input"]:
        disowning = tuple(o for o in outputs if (o, path) not in system._subjacs_info)
        if disowning and moves[wiring.source[wiring.input_entries[path]]].any():
            suspects[disowning].append(path)
    if not suspects:
        return []
    own_inputs, own_outputs = wiring.inputs_of(system), wiring.outputs_of(system)
    saved = wiring.inputs[own_inputs], wiring.outputs[own_outputs], wiring.residuals[own_outputs]
    random = np.random.default_rng(0)

    def respond(nudged: list[str]) -> dict[str, Vector]:
        for path in nudged:
            at = wiring.input_entries[path]
            size = _NUDGE * (largest(wiring.inputs[at]) or 1.0)
            wiring.inputs[at] += size * random.uniform(0.5, 1.0, at.size) * moves[wiring.source[at]]
        try:
            with as_failure():
                system.run_apply_nonlinear()
            return {o: wiring.residuals[wiring.output_entries[o]] for o in outputs}
        finally:
            (
                wiring.inputs[own_inputs],
                wiring.outputs[own_outputs],
                wiring.residuals[own_outputs],
            ) = saved

    def moved(disowning: tuple[str, ...], nudged: list[str]) -> list[str]:
        after = respond(nudged)
        return [
            o
            for o in disowning
            if largest(after[o] - base[o])
            > _UNMOVED * largest(np.r_[base[o], wiring.outputs[wiring.output_entries[o]]])
        ]

    found = []
    try:
        base = respond([])
        for disowning, paths in suspects.items():
            if moved(disowning, paths):
                found += [(o, path) for path in paths for o in moved(disowning, [path])]
        respond([])  # A component may keep what it last computed, for its derivatives.
    except AnalysisFailure:
        pass  # Nothing can be learned at the edge of the component's domain.
    return found
