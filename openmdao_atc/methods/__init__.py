"""Coordination methods. Pass one by name or as an object: `ATCDriver(method=...)`."""

from openmdao_atc.methods.autonomous.method import Autonomous
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.published.alternating_directions import AlternatingDirections
from openmdao_atc.methods.published.biobjective import Biobjective
from openmdao_atc.methods.published.consensus import Consensus
from openmdao_atc.methods.published.cutting_plane import CuttingPlane
from openmdao_atc.methods.published.linearized import Linearized
from openmdao_atc.methods.published.multipliers import Multipliers
from openmdao_atc.methods.published.quadratic_penalty import QuadraticPenalty
from openmdao_atc.methods.published.subgradient import Subgradient
from openmdao_atc.methods.second_order.method import SecondOrder
from openmdao_atc.methods.state import State

_BY_NAME: dict[str, type[Method]] = {
    "second_order": SecondOrder,
    "autonomous": Autonomous,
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
    "Autonomous",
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
