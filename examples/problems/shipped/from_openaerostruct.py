"""Problems after the examples of OpenAeroStruct (Jasa, Hwang and Martins, 2018)."""

from typing import Any

import numpy as np
import openmdao.api as om

from ..case import Case

_AIRFOIL = {
    "S_ref_type": "wetted",
    "CL0": 0.0,
    "CD0": 0.015,
    "k_lam": 0.05,
    "c_max_t": 0.303,
    "with_viscous": True,
    "with_wave": False,
}
_ALUMINIUM_TUBE = {
    "fem_model_type": "tube",
    "fem_origin": 0.35,
    "E": 70e9,
    "G": 30e9,
    "yield": 500e6,
    "safety_factor": 2.5,
    "mrho": 3000.0,
    "wing_weight_ratio": 2.0,
    "struct_weight_relief": False,
    "distributed_fuel_weight": False,
    "exact_failure_constraint": False,
}
_CRUISE = {
    "v": (248.136, "m/s"),
    "alpha": (5.0, "deg"),
    "Mach_number": (0.84, None),
    "re": (1e6, "1/m"),
    "rho": (0.38, "kg/m**3"),
}


def _surface(name: str, **grid: Any) -> dict[str, Any]:
    from openaerostruct.meshing.mesh_generator import generate_mesh

    mesh = generate_mesh({"num_x": 2, "symmetry": True, **grid})
    surface = {"name": name, "symmetry": True, "t_over_c_cp": np.array([0.15]), "mesh": mesh}
    if grid["wing_type"] == "CRM":
        surface["mesh"], surface["twist_cp"] = mesh
    return surface


def _constants(values: dict[str, tuple[Any, str | None]]) -> om.IndepVarComp:
    component = om.IndepVarComp()
    for name, (value, units) in values.items():
        component.add_output(name, value, units=units)
    return component


def _build_spar() -> om.Problem:
    """The lightest tubular spar that carries a fixed load."""
    from openaerostruct.structures.struct_groups import SpatialBeamAlone

    surface = _surface("wing", wing_type="CRM", num_y=7, num_twist_cp=2) | _ALUMINIUM_TUBE
    del surface["twist_cp"]
    surface["thickness_cp"] = np.full(3, 0.1)
    wing = SpatialBeamAlone(surface=surface)
    loads = _constants({"loads": (np.full((4, 6), 2e5), "N"), "load_factor": (1.0, None)})
    wing.add_subsystem("applied_loads", loads, promotes=["*"])

    prob = om.Problem(reports=False)
    model = prob.model
    model.add_subsystem("wing", wing)
    model.add_design_var("wing.thickness_cp", lower=0.01, upper=0.5, ref=0.1)
    model.add_constraint("wing.failure", upper=0.0)
    model.add_constraint("wing.thickness_intersects", upper=0.0)
    model.add_objective("wing.structural_mass", scaler=1e-5)
    return prob


def _build_wing_and_tail() -> om.Problem:
    """Twist a wing and set its tail for the least drag at a given total lift."""
    from openaerostruct.aerodynamics.aero_groups import AeroPoint
    from openaerostruct.geometry.geometry_group import Geometry

    wing = _surface("wing", wing_type="CRM", num_y=7, num_twist_cp=3) | _AIRFOIL
    offset = np.array([50.0, 0.0, 5.0])
    tail = _surface("tail", wing_type="rect", num_y=5, span=20.0, root_chord=4.0, offset=offset)
    tail |= _AIRFOIL | {"twist_cp": np.zeros(1)}

    prob = om.Problem(reports=False)
    model = prob.model
    model.add_subsystem("conditions", _constants(_CRUISE), promotes=["*"])
    for surface in (wing, tail):
        name = surface["name"]
        model.add_subsystem(name, Geometry(surface=surface))
        model.connect(
            f"{name}.mesh", [f"aero.{name}.def_mesh", f"aero.aero_states.{name}_def_mesh"]
        )
        model.connect(f"{name}.t_over_c", f"aero.{name}_perf.t_over_c")
        model.add_design_var(f"{name}.twist_cp", lower=-10.0, upper=15.0)
    model.add_subsystem("aero", AeroPoint(surfaces=[wing, tail]), promotes_inputs=list(_CRUISE))
    model.add_constraint("aero.CL", equals=0.5)
    model.add_objective("aero.CD", scaler=1e4)
    return prob


def _build_cruise_and_maneuver() -> om.Problem:
    """Size a flexible wing for the least fuel in cruise, and for its strength at 2.5 g."""
    from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint

    surface = _surface("wing", wing_type="CRM", num_y=5, num_twist_cp=2)
    surface |= _AIRFOIL | _ALUMINIUM_TUBE
    surface |= {"thickness_cp": np.array([0.1, 0.2]), "safety_factor": 1.5}
    mission = {
        "beta": (0.0, "deg"),
        "CT": (9.80665 * 17e-6, "1/s"),
        "R": (11.165e6, "m"),
        "W0": (1.2e5, "kg"),
        "speed_of_sound": (295.4, "m/s"),
        "empty_cg": (np.zeros(3), "m"),
    }
    points = {
        "cruise": {"load_factor": (1.0, None)},
        "maneuver": {"load_factor": (2.5, None), "rho": (0.9, "kg/m**3")},
    }

    prob = om.Problem(reports=False)
    model = prob.model
    model.add_subsystem("wing", AerostructGeometry(surface=surface))
    for name, changes in points.items():
        values = _CRUISE | mission | changes
        model.add_subsystem(f"{name}_conditions", _constants(values))
        model.add_subsystem(name, AerostructPoint(surfaces=[surface]))
        readers = {
            f"{name}.coupled.wing.": ("mesh", "nodes", "local_stiff_transformed"),
            f"{name}.wing_perf.": ("nodes", "radius", "thickness", "t_over_c"),
            f"{name}.total_perf.wing_": ("structural_mass", "cg_location"),
        }
        for prefix, variables in readers.items():
            for variable in variables:
                model.connect(f"wing.{variable}", prefix + variable)
        for variable in values:
            model.connect(f"{name}_conditions.{variable}", f"{name}.{variable}")
        model.add_design_var(f"{name}_conditions.alpha", lower=-15.0, upper=15.0)
        model.add_constraint(f"{name}.L_equals_W", equals=0.0)
    model.add_design_var("wing.twist_cp", indices=[0], lower=-10.0, upper=15.0)
    model.add_design_var("wing.thickness_cp", lower=0.01, upper=0.5, scaler=1e2)
    model.add_constraint("maneuver.wing_perf.failure", upper=0.0)
    model.add_objective("cruise.fuelburn", scaler=1e-4)
    return prob


def _silence_solvers(prob: om.Problem) -> None:
    prob.set_solver_print(level=-1)


CASES = [
    Case(
        name="tube_spar",
        build=_build_spar,
        subsystems={
            "frame": ["wing.struct_setup", "wing.struct_states"],
            "stress": ["wing.struct_funcs"],
        },
        optimum=71088.46824,
    ),
    Case(
        name="wing_and_tail",
        build=_build_wing_and_tail,
        subsystems=["wing", "tail", "aero"],
        optimum=0.0332242592,
    ),
    Case(
        name="cruise_and_maneuver",
        build=_build_cruise_and_maneuver,
        subsystems=["cruise", "maneuver"],
        optimum=96469.37489,
        initialize=_silence_solvers,
    ),
]
