"""An OpenAeroStruct wing, split by discipline: choose twist and spar for the least fuel.

The model is in problems/wings.py. It needs the `examples` extra.
"""

import problems
from openmdao_atc import ATCDriver

case = problems.aerostructural_wing()

prob = case.build()
# The cut passes through the solver loop `flight.coupled`.
prob.driver = ATCDriver(
    subsystems={
        "aerodynamics": [
            "flight.coupled.wing.def_mesh",
            "flight.coupled.wing.aero_geom",
            "flight.coupled.aero_states",
            "flight.coupled.wing_loads",
            "flight.wing_perf.aero_funcs",
        ],
        "structure": ["flight.coupled.wing.struct_states", "flight.wing_perf.struct_funcs"],
    }
)
prob.setup()
case.initialize(prob)
prob.run_driver()

reference = case.solve_all_in_one()

print(f"\nspar thickness, tip to root: {prob.get_val('wing.thickness_cp', units='mm').round(2)} mm")
print(f"\ndecomposed optimum: {problems.objective(prob):.6f}")
print(f"all-in-one optimum: {problems.objective(reference):.6f}")
