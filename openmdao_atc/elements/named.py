"""A subproblem as its team would state it: their own names, bounds and scaling."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.elements.abilities import Abilities
from openmdao_atc.elements.components import ElementAnalysis, Shared, SparseComponent
from openmdao_atc.elements.functions import ElementFunctions
from openmdao_atc.elements.ports import gather
from openmdao_atc.elements.problem import RESERVED, add_coordinator
from openmdao_atc.numerics.arrays import Indices, Mask, Vector, signed_violation
from openmdao_atc.numerics.triplets import Triplets

# How OpenMDAO writes "no bound" among finite ones.
_UNBOUNDED = 1e30


@dataclass(frozen=True)
class _Constraint:
    name: str
    #: Among the element's own.
    rows: Indices


class NamedForm:
    """The driver moves the element's design variables and copies themselves."""

    def __init__(self, shared: Shared, abilities: Abilities) -> None:
        self._shared, self._abilities = shared, abilities
        functions = shared.relaxed.functions
        structure, variables = functions.analysis.model.structure, functions.analysis.variables
        declared = dict(zip(structure.design.entries.tolist(), range(len(structure.design.names))))
        #: Per variable, its row among the design variables, or -1.
        self._rows = np.array([declared.get(entry, -1) for entry in variables.tolist()], int)
        self.names = []
        for port in shared.variables:
            row = self._rows[port.span].max()
            name = _whole(structure.design.names[row]) if row >= 0 else port.name
            self.names.append(port.name if name in RESERVED else name)
        self._constraints = list(
            _constraints(functions, shared.relaxed.arrangement.soft, self.names)
        )

    def assemble(self) -> om.Group:
        shared, model = self._shared, om.Group()
        add_coordinator(model, shared.relaxed.request.penalty)
        optimizer = om.IndepVarComp()
        for port in shared.variables:
            optimizer.add_output(
                port.name, shape=port.size, units=port.units, desc=port.description
            )
        # A result gives its name up to the constraint on it.
        taken = {constraint.name for constraint in self._constraints}
        variables = [(port.name, name) for port, name in zip(shared.variables, self.names)]
        results = [(p.name, p.name + ":value" * (p.name in taken)) for p in shared.results]
        penalty = ["targets", "multipliers", "weights"] * bool(
            shared.relaxed.request.penalty.targets.size
        )
        model.add_subsystem("optimizer", optimizer, promotes=variables)
        model.add_subsystem("analysis", _Analysis(shared), promotes=variables + results)
        model.add_subsystem(
            "relaxation",
            _Relaxation(shared, self._constraints),
            promotes=[*variables, *results, *penalty, "objective"],
        )
        if self._abilities.gradients and not shared.is_large:
            model.linear_solver = om.DirectSolver()
        self._declare(model)
        return model

    def pose(self, problem: om.Problem) -> None:
        relaxed = self._shared.relaxed
        point = relaxed.functions.unscaled(relaxed.request.start)
        for port, name in zip(self._shared.variables, self.names):
            problem.set_val(name, point[port.span])

    def bound(self, problem: om.Problem, lower: Vector, upper: Vector) -> None:
        """Give the driver these scaled bounds, and this run's scales for the copies."""
        functions = self._shared.relaxed.functions
        for name, options in self._design_options(
            functions.unscaled(lower), functions.unscaled(upper)
        ):
            problem.model.set_design_var_options(name, **options)

    def _design_options(self, lower: Vector, upper: Vector) -> Iterator[tuple[str, dict[str, Any]]]:
        functions, rows = self._shared.relaxed.functions, self._rows
        design = functions.analysis.model.structure.design
        scaler = np.where(rows >= 0, design.scaler[rows], 1 / functions.scales)
        adder = np.where(rows >= 0, design.adder[rows], -functions.origins)
        for port, name in zip(self._shared.variables, self.names):
            own = port.span
            yield (
                name,
                _limits(lower[own], upper[own]) | {"scaler": scaler[own], "adder": adder[own]},
            )

    def _declare(self, model: om.Group) -> None:
        functions = self._shared.relaxed.functions
        lower, upper = map(functions.unscaled, (functions.domain.lower, functions.domain.upper))
        if self._abilities.searches_box:  # It refuses to be set up without one.
            lower, upper = (
                np.maximum(lower, np.minimum(upper, 0) - 1e6),
                np.minimum(upper, np.maximum(lower, 0) + 1e6),
            )
        for name, options in self._design_options(lower, upper):
            model.add_design_var(name, **options)
        model.add_objective("objective")
        declared = functions.analysis.model.structure.constraints
        stated = [declared.lower, declared.upper, declared.scaler, declared.adder]
        residuals = np.zeros(functions.analysis.states.size)
        columns = [
            np.r_[c[functions.constraints], residuals + (c is declared.scaler)] for c in stated
        ]
        for k, constraint in enumerate(self._constraints):
            is_split = self._abilities.row_by_row and constraint.rows.size > 1
            places = np.arange(constraint.rows.size)
            for own in places[:, None] if is_split else [places]:
                lower, upper, scaler, adder = (column[constraint.rows[own]] for column in columns)
                limits = {"equals": upper} if (lower == upper).all() else _limits(lower, upper)
                model.add_constraint(
                    f"relaxation.constraint{k}",
                    alias=f"{constraint.name}[{own[0]}]" if is_split else constraint.name,
                    indices=own if is_split else None,
                    scaler=scaler,
                    adder=adder,
                    **limits,
                )


class _Analysis(ElementAnalysis):
    def point(self, inputs: Any) -> Vector:
        """Some drivers overstep bounds, which the user's components must not see."""
        point, relaxed = super().point(inputs), self.shared.relaxed
        x = relaxed.functions.scaled(point)
        return np.where(
            x == relaxed.inside(x), point, relaxed.functions.unscaled(relaxed.inside(x))
        )


class _Relaxation(SparseComponent):
    """`f + v.c + |w*c|^2`, and the element's constraints in the model's units."""

    def __init__(self, shared: Shared, constraints: list[_Constraint]) -> None:
        super().__init__(shared)
        self._constraints = constraints
        self._rows = np.concatenate([np.zeros(0, int), *(own.rows for own in constraints)])

    def setup(self) -> None:
        self._add(self._read, self.shared.variables + self.shared.results)
        self._write("objective", 1, desc="The relaxed objective, less its value at the start")
        for k, constraint in enumerate(self._constraints):
            self._write(f"constraint{k}", constraint.rows.size)
        self._read_penalty()

    def compute(self, inputs: Any, outputs: Any) -> None:
        relaxed, values = self.shared.relaxed, self._values(inputs)
        constraints = relaxed.functions.unscaled_constraints(values[1 : 1 + relaxed.count])
        overshoot = self._overshoot(inputs)
        objective = relaxed.objective(values) + overshoot @ overshoot
        stacked = np.r_[objective, constraints[self._rows]]
        for name, span in self._writes.items():
            outputs[name] = stacked[span]

    def slopes(self, inputs: Any) -> Triplets:
        relaxed, functions = self.shared.relaxed, self.shared.relaxed.functions
        slope = relaxed.objective_slope(self._values(inputs)) @ functions.matrix
        slope[: functions.scales.size] += (
            2 * self._overshoot(inputs) / functions.scales / relaxed.unit
        )
        constraints = Triplets.of(functions.matrix.tocsr()[1 + self._rows])
        parts = [
            (0, 0, Triplets.of(slope[None])),
            (1, 0, constraints.scaled(functions.constraint_scales[self._rows])),
        ]
        return Triplets.placed(parts, (1 + self._rows.size, slope.size))

    def _overshoot(self, inputs: Any) -> Vector:
        relaxed = self.shared.relaxed
        x = relaxed.functions.scaled(gather(inputs, self.shared.variables))
        return signed_violation(x, relaxed.domain.lower, relaxed.domain.upper) / relaxed.unit


def _constraints(
    functions: ElementFunctions, soft: Mask, taken: list[str]
) -> Iterator[_Constraint]:
    structure, domain = functions.analysis.model.structure, functions.domain
    names = [_whole(structure.constraints.names[row]) for row in functions.constraints]
    states = structure.variable_of[functions.analysis.states]
    names += [f"{structure.variables[k].name}:residual" for k in states]
    is_limited = np.isfinite(domain.constraint_lower) | np.isfinite(domain.constraint_upper)
    for name, rows in groupby(np.flatnonzero(~soft & is_limited).tolist(), names.__getitem__):
        is_taken = name in taken or name in RESERVED
        yield _Constraint(name + ":constraint" * is_taken, np.array(list(rows)))


def _whole(name: str) -> str:
    """The name of a row, without its index."""
    return name.rpartition("[")[0] if name.endswith("]") else name


def _limits(lower: Vector, upper: Vector) -> dict[str, Vector | None]:
    sides = {"lower": lower, "upper": upper}
    return {
        side: np.clip(bound, -_UNBOUNDED, _UNBOUNDED) if np.isfinite(bound).any() else None
        for side, bound in sides.items()
    }
