"""A dymos trajectory, split by phase: size a shuttle's motor and drive it over a hill.

The model is in problems/trajectories.py. It needs the `examples` extra.
"""

import problems
from openmdao_atc import ATCDriver

case = problems.trajectory()

prob = case.build()
prob.driver = ATCDriver(
    subsystems=["traj.phases.climb", "traj.phases.crest", "traj.phases.descent"]
)
prob.setup()
case.initialize(prob)
prob.run_driver()

reference = case.solve_all_in_one()

print(f"\nmotor mass: {prob.get_val('traj.parameters:motor_mass').item():.1f} kg")
print(f"\ndecomposed optimum: {problems.objective(prob):.6f}")
print(f"all-in-one optimum: {problems.objective(reference):.6f}")
