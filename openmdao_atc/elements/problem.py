"""Assemble an element's `om.Problem`."""

import openmdao.api as om

from openmdao_atc.elements.abilities import Abilities
from openmdao_atc.elements.components import ElementAnalysis, Relaxation, Shared, Variables
from openmdao_atc.protocol.network import Penalty

#: Names in a subproblem that the user's variables must not take.
RESERVED = frozenset(
    {"step", "overshoot", "objective", "equalities", "inequalities"}
    | {"targets", "multipliers", "weights", "round", "idle"}
)


def assemble(shared: Shared, abilities: Abilities, bounded: bool) -> om.Group:
    model, relaxed = om.Group(), shared.relaxed
    arrangement, request = relaxed.arrangement, relaxed.request
    add_coordinator(model, request.penalty)
    optimizer = model.add_subsystem("optimizer", om.IndepVarComp(), promotes=["*"])
    optimizer.add_output("step", 0.0, shape=request.start.size, desc="From this round's start")
    model.add_subsystem("variables", Variables(shared), promotes=["*"])
    model.add_subsystem("analysis", ElementAnalysis(shared), promotes=["*"])
    model.add_subsystem("relaxation", Relaxation(shared), promotes=["*"])
    if abilities.gradients and not shared.is_large:
        model.linear_solver = om.DirectSolver()

    def constrain(name: str, size: int, **bound: float) -> None:
        if abilities.row_by_row:
            for row in range(size):
                model.add_constraint(name, indices=[row], alias=f"{name}_{row}", **bound)
        elif size:
            model.add_constraint(name, **bound)

    # Some drivers refuse to be set up without bounds. The real ones come with each solve.
    model.add_design_var("step", **({"lower": -1e6, "upper": 1e6} if bounded else {}))
    model.add_objective("objective")
    constrain("equalities", arrangement.counts["equalities"], equals=0.0)
    constrain("inequalities", arrangement.counts["inequalities"], upper=0.0)
    if shared.bounds_as_constraints:
        constrain("overshoot", arrangement.capped.size + arrangement.floored.size, upper=0.0)
    return model


def add_coordinator(model: om.Group, penalty: Penalty) -> None:
    coordinator = model.add_subsystem("coordinator", om.IndepVarComp(), promotes=["*"])
    coordinator.add_output("round", 0.0, desc="The round that this solve belongs to")
    for name in ("targets", "multipliers", "weights") if penalty.targets.size else ():
        coordinator.add_output(name, getattr(penalty, name), desc="Scaled, one per slot")
