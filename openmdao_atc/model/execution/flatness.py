"""Which listed choices the model is flat between, as it is where a code truncates a count."""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from openmdao_atc.errors import AnalysisFailure, probing
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.structure.choices import Choice
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.graphs import reachable

# Two places on the way from one option to the next. No way of rounding has an edge between them.
_BETWEEN, _BESIDE = 0.31, 0.33


def flat_choices(model: Model) -> set[int]:
    """The entries of those on which some output depends, although it has no slope between options.

    The model's values stay as they are.
    """
    structure, given = model.structure, model.snapshot()
    listed = [own for own in structure.choices if own.is_continuous and own.values.size > 1]
    between = given.outputs.copy()
    for choice in listed:
        between[choice.entry] = _on_the_way(choice, given.outputs, _BETWEEN)

    def outputs(components: frozenset[int], entry: int, value: float) -> Vector:
        model.values[:] = between
        model.values[entry] = value
        try:
            with probing():
                model.run_once(components)
            entries = structure.outputs_of(components)
            return model.values[entries[structure.is_used[entries]]]
        finally:
            model.restore(given)

    def is_flat(choice: Choice, components: frozenset[int], base: Vector) -> bool:
        beside = _on_the_way(choice, given.outputs, _BESIDE)
        is_still = outputs(components, choice.entry, beside) == base
        here = between[choice.entry]
        further = max(choice.values[[0, -1]], key=lambda end: abs(end - here))
        # One other option may give the same value by chance.
        others = dict.fromkeys([further, *_gap(choice, given.outputs)][: 3 * is_still.any()])
        return any(
            (outputs(components, choice.entry, own) != base)[is_still].any() for own in others
        )

    flat = set[int]()
    for components, choices in _by_readers(structure, [] if model.is_spread else listed).items():
        with suppress(AnalysisFailure):
            base = outputs(components, choices[0].entry, between[choices[0].entry])
            for choice in choices:
                with suppress(AnalysisFailure):
                    if is_flat(choice, components, base):
                        flat.add(choice.entry)
    return flat


def _gap(choice: Choice, values: Vector) -> tuple[float, float]:
    """The option that is nearest to its value, or the one before the last, and the next."""
    place = min(int(np.abs(choice.values - values[choice.entry]).argmin()), choice.values.size - 2)
    return choice.values[place], choice.values[place + 1]


def _on_the_way(choice: Choice, values: Vector, share: float) -> float:
    low, high = _gap(choice, values)
    return low + share * (high - low)


def _by_readers(structure: Structure, choices: list[Choice]) -> dict[frozenset[int], list[Choice]]:
    """By the components that read them, with those on the way from these to a code."""
    components, readers = structure.components, defaultdict(set)
    plain = {k for k in structure.active if not (components[k].block or components[k].is_private)}
    for k in plain if choices else ():
        for entry in np.intersect1d(components[k].reads, structure.chosen).tolist():
            readers[entry].add(k)
    feeding_codes = reachable([k for k in plain if components[k].is_code], structure.sources)
    found = defaultdict(list)
    for choice in (own for own in choices if readers[own.entry]):
        first = readers[choice.entry]
        later = reachable(first, structure.consumers) if first & feeding_codes else first
        found[frozenset(first | (later & feeding_codes & plain))].append(choice)
    return found
