"""Coordination methods. Pass one by name or as an object: `ATCDriver(method=...)`."""

from openmdao_atc.methods.alternating_directions import AlternatingDirections
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.biobjective import Biobjective
from openmdao_atc.methods.consensus import Consensus
from openmdao_atc.methods.cutting_plane import CuttingPlane
from openmdao_atc.methods.linearized import Linearized
from openmdao_atc.methods.multipliers import Multipliers
from openmdao_atc.methods.quadratic_penalty import QuadraticPenalty
from openmdao_atc.methods.second_order import SecondOrder
from openmdao_atc.methods.state import State
from openmdao_atc.methods.subgradient import Subgradient

_BY_NAME: dict[str, type[Method]] = {
    "second_order": SecondOrder,
    "quadratic_penalty": QuadraticPenalty,
    "multipliers": Multipliers,
    "alternating_directions": AlternatingDirections,
    "subgradient": Subgradient,
    "cutting_plane": CuttingPlane,
    "biobjective": Biobjective,
    "linearized": Linearized,
    "consensus": Consensus,
}

__all__ = [
    "AlternatingDirections",
    "Biobjective",
    "Consensus",
    "CuttingPlane",
    "Linearized",
    "Method",
    "Multipliers",
    "QuadraticPenalty",
    "SecondOrder",
    "State",
    "Subgradient",
]
