"""Wings of a small turboprop, modelled with OpenAeroStruct (Jasa, Hwang and Martins, 2018)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om

from .case import Case

_SEMISPAN = 10.0  # m
_ROOT_CHORD = 2.6  # m
_TIP_CHORD = 1.3  # m
_TIP_SETBACK = 1.5  # m, of the leading edge
_VISCOSITY = 1.6e-5  # Pa s
_SPEED_OF_SOUND = 316.0  # m/s
_DENSITY = 0.66  # kg/m**3

_MULTIPOINT_OPTIMA = {2: 0.05209185771, 3: 0.07611608033, 4: 0.1005441035}


def _surface(stations: int, twist_points: int) -> dict[str, Any]:
    """Describe the left half of a tapered wing. Spanwise arrays run from tip to root."""
    outboard = np.linspace(1.0, 0.0, stations)
    mesh = np.zeros((2, stations, 3))
    mesh[:, :, 0] = _TIP_SETBACK * outboard
    mesh[1, :, 0] += _ROOT_CHORD + (_TIP_CHORD - _ROOT_CHORD) * outboard
    mesh[:, :, 1] = -_SEMISPAN * outboard
    return {
        "name": "wing",
        "symmetry": True,
        "mesh": mesh,
        "twist_cp": np.zeros(twist_points),
        "S_ref_type": "projected",
        "CL0": 0.1,
        "CD0": 0.012,
        "with_viscous": True,
        "with_wave": False,
        "k_lam": 0.1,
        "t_over_c_cp": np.array([0.14]),
        "c_max_t": 0.3,
    }


def _conditions(speed: float) -> om.IndepVarComp:
    conditions = om.IndepVarComp()
    conditions.add_output("v", speed, units="m/s")
    conditions.add_output("rho", _DENSITY, units="kg/m**3")
    conditions.add_output("Mach_number", speed / _SPEED_OF_SOUND)
    conditions.add_output("re", _DENSITY * speed / _VISCOSITY, units="1/m")
    return conditions


def _build_multipoint(points: int) -> om.Problem:
    from openaerostruct.aerodynamics.aero_groups import AeroPoint
    from openaerostruct.geometry.geometry_group import Geometry

    prob = om.Problem(reports=False)
    model = prob.model
    surface = _surface(stations=7, twist_points=3)
    model.add_subsystem("wing", Geometry(surface=surface))

    # Every point carries the same weight, so the slower ones need more lift coefficient.
    speeds = np.linspace(150.0, 105.0, points)
    for i, speed in enumerate(speeds):
        point = model.add_subsystem(f"point{i}", om.Group())
        point.add_subsystem("conditions", _conditions(speed), promotes=["*"])
        point.add_subsystem(
            "aero",
            AeroPoint(surfaces=[surface]),
            promotes_inputs=["alpha", "v", "rho", "Mach_number", "re"],
            promotes_outputs=["CL", "CD"],
        )
        point.set_input_defaults("alpha", 3.0, units="deg")
        point.add_design_var("alpha", lower=-5.0, upper=14.0, ref=4.0)
        point.add_constraint("CL", equals=0.35 * (speeds[0] / speed) ** 2)

        model.connect("wing.mesh", f"point{i}.aero.wing.def_mesh")
        model.connect("wing.mesh", f"point{i}.aero.aero_states.wing_def_mesh")
        model.connect("wing.t_over_c", f"point{i}.aero.wing_perf.t_over_c")
        model.connect(f"point{i}.CD", f"total.CD{i}")

    drags = " + ".join(f"CD{i}" for i in range(points))
    model.add_subsystem("total", om.ExecComp(f"CD = {drags}"))
    model.add_objective("total.CD", ref=0.01)
    # Twisting the root as well would do the same as a change of every angle of attack.
    model.add_design_var("wing.twist_cp", indices=[0, 1], lower=-8.0, upper=8.0, ref=4.0)
    return prob


def multipoint_wing(points: int = 2) -> Case:
    """Choose one twist for the least drag coefficient summed over several flight speeds.

    Each point trims its own angle of attack. The optimum is recorded for 2, 3 and 4 points.
    """
    if points < 1:
        raise ValueError(f"multipoint_wing: points must be at least 1, not {points}.")
    return Case(
        name=f"multipoint_wing_{points}",
        build=partial(_build_multipoint, points),
        subsystems=[f"point{i}" for i in range(points)],
        optimum=_MULTIPOINT_OPTIMA.get(points),
    )


def _build_aerostructural(stations: int = 4, points: int = 2, lift: str = "equals") -> om.Problem:
    from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint

    prob = om.Problem(reports=False)
    model = prob.model
    surface = _surface(stations, points) | {
        "fem_model_type": "tube",
        "fem_origin": 0.3,
        "thickness_cp": np.linspace(0.008, 0.02, points),
        "E": 72e9,
        "G": 27e9,
        "mrho": 2800.0,
        "yield": 420e6,
        "safety_factor": 3.0,
        "wing_weight_ratio": 1.6,
        "exact_failure_constraint": True,
        "struct_weight_relief": False,
        "distributed_fuel_weight": False,
    }

    conditions = model.add_subsystem("conditions", _conditions(140.0), promotes=["*"])
    mission = {
        "alpha": (4.0, "deg"),
        "beta": (0.0, "deg"),
        "speed_of_sound": (_SPEED_OF_SOUND, "m/s"),
        "load_factor": (1.0, None),
        "R": (2.0e6, "m"),
        "CT": (1.2e-4, "1/s"),
        "W0": (11000.0, "kg"),
        "empty_cg": (np.zeros(3), "m"),
    }
    for name, (value, units) in mission.items():
        conditions.add_output(name, value, units=units)

    model.add_subsystem("wing", AerostructGeometry(surface=surface))
    model.add_subsystem(
        "flight",
        AerostructPoint(surfaces=[surface]),
        promotes_inputs=["v", "rho", "Mach_number", "re", *mission],
    )
    for name in ("mesh", "nodes", "local_stiff_transformed"):
        model.connect(f"wing.{name}", f"flight.coupled.wing.{name}")
    for name in ("nodes", "radius", "thickness", "t_over_c"):
        model.connect(f"wing.{name}", f"flight.wing_perf.{name}")
    for name in ("structural_mass", "cg_location"):
        model.connect(f"wing.{name}", f"flight.total_perf.wing_{name}")

    model.add_design_var("alpha", lower=-5.0, upper=14.0, ref=4.0)
    model.add_design_var(
        "wing.twist_cp", indices=list(range(points - 1)), lower=-12.0, upper=8.0, ref=4.0
    )
    model.add_design_var("wing.thickness_cp", lower=0.002, upper=0.06, ref=0.01)
    model.add_objective("flight.fuelburn", ref=1000.0)
    model.add_constraint("flight.L_equals_W", **{lift: 0.0})
    model.add_constraint("flight.wing_perf.failure", upper=0.0)
    return prob


def _silence_solvers(prob: om.Problem) -> None:
    prob.set_solver_print(level=-1)


def aerostructural_wing() -> Case:
    """Choose twist and spar thickness for the least fuel, with the wing bending under its lift.

    The cut separates the two disciplines inside the solver loop that couples them.
    """
    loop, functions = "flight.coupled", "flight.wing_perf"
    flow = ["wing.def_mesh", "wing.aero_geom", "aero_states", "wing_loads"]
    return Case(
        name="aerostructural_wing",
        build=_build_aerostructural,
        subsystems={
            "aerodynamics": [*(f"{loop}.{name}" for name in flow), f"{functions}.aero_funcs"],
            "structure": [f"{loop}.wing.struct_states", f"{functions}.struct_funcs"],
        },
        optimum=1012.151112,
        initialize=_silence_solvers,
    )


def _build_limited() -> om.Problem:
    prob = _build_aerostructural(stations=6, points=4, lift="upper")
    prob.model.add_constraint("wing.structural_mass", upper=1000.0, ref=100.0)
    return prob


def wing_with_a_mass_limit() -> Case:
    """The aerostructural wing with eight variables. It may lift more than its weight."""
    return replace(aerostructural_wing(), name="wing", build=_build_limited, optimum=None)
