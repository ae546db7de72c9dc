"""Find inputs that move an output although no partial says so."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import openmdao.api as om

from openmdao_atc.errors import AnalysisFailure, SetupError
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.execution.view import Model, as_failure
from openmdao_atc.model.structure.description import Node
from openmdao_atc.numerics.arrays import Vector, largest

# The relative step: long enough to stand out from rounding, and short enough to stay in the domain.
_STEP = 1e-4
# A relative change below this is rounding, or a dependence too weak to move the optimum.
_UNMOVED = 1e-10


class Undeclared(SetupError):
    def __init__(
        self, message: str, components: frozenset[int] = frozenset(), bare: tuple[str, ...] = ()
    ) -> None:
        """`bare` are the paths of those components that declare no partial at all."""
        super().__init__(message)
        self.components, self._bare = components, bare

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (str(self), self.components, self._bare)

    @property
    def has_no_partials(self) -> bool:
        return len(self._bare) == len(self.components)

    @property
    def remedy(self) -> str:
        return (
            f"No partials are declared in {', '.join(map(repr, self._bare))}, so differences serve."
        )


def audit(model: Model, crew: Ranks, components: Iterable[int]) -> None:
    """Perturb each input that lacks a partial. The components must have just run."""
    structure = model.structure
    nodes = {k: structure.nodes[structure.components[k].path] for k in sorted(components)}

    def missing(k: int) -> list[tuple[str, str]]:
        if structure.components[k].block or structure.is_differenced[k]:
            return []
        system = model.wiring.systems[nodes[k].path]
        automatic = isinstance(system, om.ExecComp) and not system._manual_decl_partials
        return [] if automatic or system.matrix_free else _probe(model, nodes[k])

    holders = {k: node.ranks or crew.members for k, node in nodes.items()}
    found = {k: pairs[0] for k, pairs in crew.each("audit", holders, missing).items() if pairs}
    bare = [k for k in found if not model.inventory.parts[nodes[k].path].declares_partials]
    for _, (output, source) in sorted(found.items(), key=lambda item: item[0] in bare):
        raise Undeclared(
            f"the input '{source}' moves '{output}', but no partial is declared for that pair, so "
            "the optimum would be wrong. Declare it with declare_partials (method='fd' needs no "
            "formula), or call approx_totals on a Group above it.",
            frozenset(found),
            tuple(nodes[k].path for k in bare),
        )


def _probe(model: Model, node: Node) -> list[tuple[str, str]]:
    runner, system = model.runner(node), model.wiring.systems[node.path]
    wiring, moves, used = model.wiring, model.structure.is_reached, model.structure.is_used
    implicit = isinstance(system, om.ImplicitComponent)
    outputs = [
        o
        for o in system._var_abs2meta["output"]
        if implicit or used[wiring.output_entries[o]].any()
    ]
    # Inputs that lack partials of the same outputs are perturbed together.
    suspects = defaultdict(list)
    for path in system._var_abs2meta["input"]:
        undeclared = tuple(o for o in outputs if (o, path) not in system._subjacs_info)
        if undeclared and moves[wiring.source[wiring.input_entries[path]]].any():
            suspects[undeclared].append(path)
    if not suspects:
        return []
    random, residuals = np.random.default_rng(0), system._residuals.asarray(copy=True)

    def respond(perturbed: list[str]) -> dict[str, Vector]:
        try:
            with runner.undone(), as_failure():
                for at in (wiring.input_entries[path] for path in perturbed):
                    step = _STEP * (largest(wiring.inputs[at]) or 1.0) * moves[wiring.source[at]]
                    wiring.inputs[at] += step * random.uniform(0.5, 1.0, at.size)
                system.run_apply_nonlinear()
                return {o: wiring.residuals_of(wiring.output_entries[o]) for o in outputs}
        finally:
            system._residuals.asarray()[:] = residuals

    def moved(undeclared: tuple[str, ...], perturbed: list[str]) -> list[str]:
        after = respond(perturbed)
        return [
            o
            for o in undeclared
            if largest(after[o] - base[o])
            > _UNMOVED * largest(np.r_[base[o], wiring.outputs[wiring.output_entries[o]]])
        ]

    # The component may keep what it last computed, which is now a perturbed point's.
    model.last_user.pop(system.pathname, None)
    found, base = [], {o: np.zeros(wiring.output_entries[o].size) for o in outputs}
    try:
        for undeclared, paths in suspects.items():
            if moved(undeclared, paths):
                base = respond([])  # Its residuals may not have been zero to begin with.
                found += [(o, path) for path in paths for o in moved(undeclared, [path])]
    except AnalysisFailure:
        pass  # Nothing can be learned at the edge of the component's domain.
    return found
