"""What open and private elements share: each is some of the components of this process's model."""

import numpy as np

from openmdao_atc.elements.functions import ElementFunctions
from openmdao_atc.elements.subproblem import Subproblem
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.element import Outputs
from openmdao_atc.protocol.frame import Frame


class ModelPart:
    def __init__(self, subproblem: Subproblem) -> None:
        self.subproblem = subproblem
        self.analysis = subproblem.functions.analysis

    @property
    def functions(self) -> ElementFunctions:
        return self.subproblem.functions

    def frame(self) -> Frame:
        analysis, functions = self.analysis, self.functions
        return Frame(
            variables=analysis.variables,
            states=analysis.states,
            computed=analysis.computed,
            scales=functions.scales,
            origins=functions.origins,
            slot_scales=functions.slot_scales,
            slot_origins=functions.slot_origins,
            objective_unit=functions.objective_unit,
            domain=functions.domain,
            chosen=functions.chosen,
        )

    def adopt(self, is_solved: bool) -> Vector:
        return self.analysis.adopt(is_solved)

    def place(self, x: Vector, outputs: Outputs | None) -> None:
        analysis, values = self.analysis, self.analysis.model.values
        is_state = np.isin(analysis.variables, analysis.states)
        values[analysis.states] = self.functions.unscaled(x)[is_state]
        if outputs is not None:
            analysis.set_fields(outputs[1])
            values[analysis.computed] = outputs[0]

    def rest_at(self, x: Vector) -> None:
        self.subproblem.rest_at(x)
