"""Coordination methods. Pass one by name or as an object: `ATCDriver(method=...)`."""

from openmdao_atc.methods.alternating_directions import AlternatingDirections
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.second_order import SecondOrder
from openmdao_atc.methods.state import State

_BY_NAME: dict[str, type[Method]] = {
    "second_order": SecondOrder,
    "alternating_directions": AlternatingDirections,
}

__all__ = ["AlternatingDirections", "Method", "SecondOrder", "State"]
