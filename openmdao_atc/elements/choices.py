"""An element's choices, in its own scaled numbers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from openmdao_atc.elements.functions import ElementFunctions
from openmdao_atc.elements.optimizer import solve_subproblem
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.methods.integer.catalogue import Catalogue
from openmdao_atc.model.structure.choices import Choice
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.choices import Options, Runs
from openmdao_atc.protocol.frame import Frame
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Sample


def catalogue_of(
    frames: Sequence[Frame], listed: Sequence[Choice]
) -> tuple[Catalogue, list[Choice]]:
    """Of the `listed` choices that some element reads."""
    known = {choice.entry: choice for choice in listed}
    numbers: dict[int, int] = {}
    values, held = list[Vector](), []
    for own in frames:
        entries = own.variables[own.chosen].tolist()
        for entry, k in zip(entries, own.chosen):
            if numbers.setdefault(entry, len(values)) == len(values):
                values.append((known[entry].values - own.origins[k]) / own.scales[k])
        held.append((np.array([numbers[entry] for entry in entries], int), own.chosen))
    choices = [known[entry] for entry in numbers]
    is_discrete = np.array([choice.is_discrete for choice in choices], bool)
    is_ordered = np.array([choice.is_ordered for choice in choices], bool)
    return Catalogue(values, is_discrete, is_ordered, held), choices


def try_options(
    functions: ElementFunctions, options: Options | Runs, scales: Vector
) -> list[Sample | None]:
    """Per point. None where its analysis fails."""
    samples: list[Sample | None] = []
    for x in options.points if isinstance(options, Runs) else options.starts:
        try:
            if isinstance(options, Runs):
                samples.append(functions.sample(x, options.is_linearized))
            else:
                samples.append(_solved(functions, options, x, scales))
        except AnalysisFailure:
            samples.append(None)
    return samples


def _solved(functions: ElementFunctions, options: Options, x: Vector, scales: Vector) -> Sample:
    """Linearized at the optimum of the relaxed subproblem, with the choices held as in `x`."""
    domain, is_chosen = functions.domain, np.isin(np.arange(x.size), functions.chosen)
    lower, upper = np.where(is_chosen, x, [domain.lower, domain.upper])
    request = Request(
        x,
        options.penalty,
        scales=np.maximum(scales, np.abs(x)),
        objective_scale=options.objective_scale,
        negligible=options.negligible * options.objective_scale,
        iterations=options.steps,
    )
    held = replace(domain, lower=lower, upper=upper)
    multipliers = np.zeros(domain.constraint_lower.size)
    solved = solve_subproblem(request, held, functions.sample, multipliers)
    return functions.sample(solved.visited[-1].x, True)
