"""Optimization problems with known answers, for the tests, examples and benchmarks.

Each function returns a `Case`. The models are plain OpenMDAO, and dymos and OpenAeroStruct are
imported only when a case that needs them is built.
"""

from .accelerometer import accelerometer
from .case import Case, objective, violation
from .chains import chain
from .geometric_programs import geometric, geometric_small, geometric_three_level
from .machine_design import beams_and_rods, speed_reducer
from .michalek import michalek_three_level, michalek_toy, michalek_two_level
from .mikulecka import mikulecka_1, mikulecka_2
from .networks import network
from .sails import sails
from .scaled_beams import beams_scaled, beams_two_level
from .sellar_problem import sellar
from .trajectories import trajectory
from .wings import aerostructural_wing, multipoint_wing

__all__ = [
    "Case",
    "accelerometer",
    "aerostructural_wing",
    "beams_and_rods",
    "beams_scaled",
    "beams_two_level",
    "chain",
    "geometric",
    "geometric_small",
    "geometric_three_level",
    "michalek_three_level",
    "michalek_toy",
    "michalek_two_level",
    "mikulecka_1",
    "mikulecka_2",
    "multipoint_wing",
    "network",
    "objective",
    "sails",
    "sellar",
    "speed_reducer",
    "trajectory",
    "violation",
]
