"""An element's subproblem as its team would state it: their own names, bounds and scaling."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.elements.abilities import Abilities
from openmdao_atc.elements.components import PENALTY, ElementAnalysis, Relaxation, Shared
from openmdao_atc.elements.functions import ElementFunctions
from openmdao_atc.numerics.arrays import Indices, Mask, Vector
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.sample import Sample

#: Names in a subproblem that the user's variables must not take.
RESERVED = frozenset({"objective", "round", "idle", *PENALTY})
# A global search gets a box of this many expected steps each way. A fixed box would limit the
# accuracy of its answers, and a copy has no bounds of its own.
_BOX = 10.0
# The box's least width, in scales: the drivers divide by it.
_NARROWEST = 1e-9


@dataclass(frozen=True)
class _Constraint:
    """One that is declared to the driver."""

    alias: str
    output: str
    #: Into that output, or None for all of it.
    indices: Indices | None
    #: Among the element's constraints.
    rows: Indices


class Statement:
    """Builds a subproblem's model, and declares its design variables and constraints."""

    def __init__(self, shared: Shared, abilities: Abilities) -> None:
        self._shared, self._abilities = shared, abilities
        functions = shared.relaxed.functions
        design = functions.analysis.model.structure.design
        row_of = {entry: row for row, entry in enumerate(design.entries.tolist())}
        variables = functions.analysis.variables.tolist()
        #: Per variable, its row among the model's design variables. A copy has -1.
        self._rows = np.array([row_of.get(entry, -1) for entry in variables], int)
        #: Of the driver's design variables, in the order of `shared.variables`.
        self.names: list[str] = []
        for port in shared.variables:
            row = self._rows[port.span].max()
            name = _without_index(design.names[row]) if row >= 0 else port.name
            self.names.append(port.name if name in RESERVED else name)
        self._rows_by_name = list(_named_rows(functions, shared.relaxed.soft, self.names))
        self._constraints = list(self._declared_constraints())

    def assemble(self) -> om.Group:
        shared, model = self._shared, om.Group()
        penalty = shared.relaxed.request.penalty
        coordinator = model.add_subsystem("coordinator", om.IndepVarComp(), promotes=["*"])
        coordinator.add_output("round", 0.0, desc="The round that this solve belongs to")
        for name in shared.penalty_names:
            coordinator.add_output(name, getattr(penalty, name), desc="Scaled, one per slot")

        variables = [(port.name, name) for port, name in zip(shared.variables, self.names)]
        if variables:
            optimizer = model.add_subsystem("optimizer", om.IndepVarComp(), promotes=variables)
            for port in shared.variables:
                optimizer.add_output(
                    port.name, shape=port.size, units=port.units, desc=port.description
                )
        # A result gives its name up to the constraint on it.
        taken = {name for name, _ in self._rows_by_name}
        results = [(p.name, p.name + ":value" * (p.name in taken)) for p in shared.results]
        model.add_subsystem("analysis", ElementAnalysis(shared), promotes=variables + results)
        model.add_subsystem(
            "relaxation",
            Relaxation(shared, [rows for _, rows in self._rows_by_name]),
            promotes=[*variables, *results, *shared.penalty_names, "objective"],
        )
        if self._abilities.gradients and not shared.is_large:
            model.linear_solver = om.DirectSolver()

        for name, options in self._design_options():
            model.add_design_var(name, **options)
        model.add_objective("objective")
        for own, options in self._constraint_options():
            model.add_constraint(own.output, alias=own.alias, indices=own.indices, **options)
        return model

    def values(self, x: Vector) -> dict[str, Vector]:
        """The driver's design variables at the scaled point `x`."""
        point = self._shared.relaxed.functions.unscaled(x)
        return {name: point[port.span] for port, name in zip(self._shared.variables, self.names)}

    def update(self, model: om.Group, constraint_factor: float) -> None:
        """Declare this solve's bounds and scales. The factor is on automatic constraint scales."""
        for name, options in self._design_options():
            model.set_design_var_options(name, **options)
        for own, options in self._constraint_options(constraint_factor):
            model.set_constraint_options(own.alias, **options)

    def sparsity(self, samples: Sequence[Sample]) -> dict[str, dict[str, Triplets]]:
        """Per constraint and design variable, the derivatives that were ever nonzero."""
        seen = [(0, 0, abs(sample.jacobian)) for sample in samples]
        pattern = Triplets.placed(seen, samples[0].jacobian.shape).tocsr()
        return {
            own.alias: {
                name: Triplets.of(pattern[1 + own.rows][:, port.span])
                for port, name in zip(self._shared.variables, self.names)
            }
            for own in self._constraints
        }

    def _declared_constraints(self) -> Iterator[_Constraint]:
        for k, (name, rows) in enumerate(self._rows_by_name):
            output = f"relaxation.constraint{k}"
            if self._abilities.row_by_row and rows.size > 1:
                for i in range(rows.size):
                    yield _Constraint(f"{name}[{i}]", output, np.array([i]), rows[[i]])
            else:
                yield _Constraint(name, output, None, rows)

    def _bounds(self) -> tuple[Vector, Vector]:
        """Scaled."""
        request, domain = self._shared.relaxed.request, self._shared.relaxed.domain
        if not self._abilities.searches_box:
            return domain.lower, domain.upper
        radius = np.minimum(request.move_limit, _BOX * request.step_length * request.scales)
        box = np.nan_to_num([request.start - radius, request.start + radius])
        lower, upper = np.clip(box, domain.lower, domain.upper)
        return lower, np.maximum(upper, lower + _NARROWEST * request.scales)

    def _design_options(self) -> Iterator[tuple[str, dict[str, Any]]]:
        relaxed, functions = self._shared.relaxed, self._shared.relaxed.functions
        design = functions.analysis.model.structure.design
        lower, upper = map(functions.unscaled, self._bounds())
        automatic = 1 / (functions.scales * relaxed.variable_scales)
        for port, name in zip(self._shared.variables, self.names):
            rows = self._rows[port.span]
            scaler, adder = design.scaler[rows], design.adder[rows]
            is_ours = (rows < 0) | self._is_ours_to_scale(scaler, adder)
            options = _limits(lower[port.span], upper[port.span])
            options["scaler"] = np.where(is_ours, automatic[port.span], np.abs(scaler))
            options["adder"] = np.where(is_ours, -functions.origins[port.span], adder)
            yield name, options

    def _constraint_options(
        self, factor: float = 1.0
    ) -> Iterator[tuple[_Constraint, dict[str, Any]]]:
        functions = self._shared.relaxed.functions
        declared = functions.analysis.model.structure.constraints
        # The residuals of states that the driver solves for follow the model's constraints.
        residuals = np.zeros(functions.analysis.states.size)
        lowers = np.r_[declared.lower[functions.constraints], residuals]
        uppers = np.r_[declared.upper[functions.constraints], residuals]
        scalers = np.r_[declared.scaler[functions.constraints], 1 + residuals]
        adders = np.r_[declared.adder[functions.constraints], residuals]
        for own in self._constraints:
            lower, upper = lowers[own.rows], uppers[own.rows]
            scaler, adder = scalers[own.rows], adders[own.rows]
            if self._is_ours_to_scale(scaler, adder):
                scaler = factor / functions.constraint_scales[own.rows]
            limits = {"equals": upper} if (lower == upper).all() else _limits(lower, upper)
            # ScipyOptimizeDriver violates a constraint whose scaler is negative.
            yield own, {**limits, "scaler": np.abs(scaler), "adder": adder}

    def _is_ours_to_scale(self, scaler: Vector, adder: Vector) -> bool:
        """A gradient-free driver's settings are lengths in the user's units, so those stay."""
        return self._abilities.gradients and bool((scaler == 1).all() and not adder.any())


def _named_rows(
    functions: ElementFunctions, soft: Mask, taken: list[str]
) -> Iterator[tuple[str, Indices]]:
    """The constraints that go to the driver."""
    structure, domain = functions.analysis.model.structure, functions.domain
    names = [_without_index(structure.constraints.names[row]) for row in functions.constraints]
    states = structure.variable_of[functions.analysis.states]
    names += [f"{structure.variables[k].name}:residual" for k in states]
    is_limited = np.isfinite(domain.constraint_lower) | np.isfinite(domain.constraint_upper)
    for name, rows in groupby(np.flatnonzero(~soft & is_limited).tolist(), names.__getitem__):
        is_taken = name in taken or name in RESERVED
        yield name + ":constraint" * is_taken, np.array(list(rows))


def _without_index(name: str) -> str:
    return name.rpartition("[")[0] if name.endswith("]") else name


def _limits(lower: Vector, upper: Vector) -> dict[str, Any]:
    sides = {"lower": lower, "upper": upper}
    return {side: bound if np.isfinite(bound).any() else None for side, bound in sides.items()}
