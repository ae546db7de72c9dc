"""A made-up electric cargo bicycle, in three parts. It declares no objective."""

import re

import openmdao.api as om

from ._formulas import add_variable

_UNITS = {"capacity": "W*h", "rating": "W", "diameter": "mm", "reach": "km", "climb": "km/h"}
_UNITS |= {"sag": "mm", "price": "USD"}
_UNITS |= dict.fromkeys(["mass", "pack_mass", "motor_mass", "frame_mass"], "kg")
_PARTS = {
    "drive": [
        "pack_mass = 0.5 + capacity / 160",
        "motor_mass = 1 + (rating / 250)**1.3",
        "discharge = rating / capacity",
    ],
    "frame": [
        "frame_mass = 9 + diameter**2 / 250",
        "sag = 1.5e5 * (120 + pack_mass + motor_mass) / diameter**4",
    ],
    "bicycle": [
        "mass = pack_mass + motor_mass + frame_mass",
        "reach = capacity / (5 + 0.1 * (pack_mass + motor_mass + frame_mass) + rating / 100)",
        "climb = 3.6 * (rating + 100) / (0.98 * (120 + pack_mass + motor_mass + frame_mass))",
        "price = 600 + 0.6 * capacity + 0.9 * rating + 30 * frame_mass",
    ],
}


def bicycle() -> om.Problem:
    prob = om.Problem()
    for part, formulas in _PARTS.items():
        words = re.findall(r"\w+", " ".join(formulas))
        units = {name: {"units": unit} for name, unit in _UNITS.items() if name in words}
        analysis = om.ExecComp(formulas, do_coloring=False, **units)
        prob.model.add_subsystem(part, analysis, promotes=["*"])
    add_variable(prob.model, "capacity", 600.0, lower=200.0, upper=4000.0, ref=600.0)
    add_variable(prob.model, "rating", 400.0, lower=250.0, upper=1000.0, ref=400.0)
    add_variable(prob.model, "diameter", 50.0, lower=30.0, upper=80.0, ref=50.0)
    prob.model.add_constraint("sag", upper=4.0)
    prob.model.add_constraint("discharge", upper=0.8)
    return prob
