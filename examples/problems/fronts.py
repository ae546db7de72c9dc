"""Trade-offs: a model, and the constraint whose upper limit moves."""

from dataclasses import dataclass

import numpy as np
import openmdao.api as om

from .case import Case
from .machine_design import speed_reducer
from .networks import network
from .wings import wing_with_a_mass_limit

_PARTS, _SIZE = 3, 4


@dataclass(frozen=True)
class Front:
    case: Case
    name: str


def _build_fonseca() -> om.Problem:
    prob, centre = om.Problem(reports=False), (_PARTS * _SIZE) ** -0.5
    for k in range(_PARTS):
        part = prob.model.add_subsystem(f"part{k}", om.Group(), promotes=["*"])
        formulas = [f"near{k} = sum((x{k} - {centre})**2)", f"far{k} = sum((x{k} + {centre})**2)"]
        start = {f"x{k}": np.linspace(-0.1, 0.2, _SIZE) * (1 + k)}
        part.add_subsystem("distances", om.ExecComp(formulas, **start), promotes=["*"])
        part.add_design_var(f"x{k}", lower=-4.0, upper=4.0)
    totals = [
        f"{name} = 1 - exp(-({' + '.join(f'{distance}{k}' for k in range(_PARTS))}))"
        for name, distance in (("first", "near"), ("second", "far"))
    ]
    prob.model.add_subsystem("totals", om.ExecComp(totals), promotes=["*"])
    prob.model.add_objective("first")
    prob.model.add_constraint("second", upper=0.5)
    return prob


def _build_cantilever() -> om.Problem:
    from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup

    class Limited(BeamGroup):
        def add_constraint(self, name: str, equals: float) -> None:
            super().add_constraint(name, upper=equals)

    return om.Problem(Limited(E=1.0, L=1.0, b=0.1, volume=0.01, num_elements=20), reports=False)


def cantilever() -> Case:
    """OpenMDAO's stiffest cantilever, with its volume as an upper limit."""
    return Case("cantilever", _build_cantilever, None, None)


def fonseca() -> Case:
    """The two objectives of Fonseca and Fleming (1995), whose front is concave."""
    optimum = 1 - np.exp(-((2 - np.sqrt(np.log(2))) ** 2))
    return Case("fonseca", _build_fonseca, [f"part{k}" for k in range(_PARTS)], optimum)


FRONTS = [
    Front(wing_with_a_mass_limit(), "wing.structural_mass"),
    Front(network(4, 10), "network.node0.load"),
    Front(cantilever(), "volume_comp.volume"),
    # Its weight against the stress in its first shaft.
    Front(speed_reducer(), "g1"),
    Front(fonseca(), "second"),
]
