"""A micro-accelerometer split into circuit, dynamics and geometry, under ATC and NTC.

The three cases are those of Wang (2012), but the equations are our own, so the areas are not
expected to match Wang's. The model is in problems/accelerometer.py.
"""

import problems
from openmdao_atc import ATCDriver, NTCDriver

WANG_AREAS = {1: 0.1916, 2: 0.0962, 3: 0.0807}  # mm**2

for number, published in WANG_AREAS.items():
    case = problems.accelerometer(number)
    reference = case.solve_all_in_one()
    print(f"\nCase {number}, areas in mm^2 (Wang's, from another model: {published})")

    for driver in (ATCDriver, NTCDriver):
        prob = case.setup(driver(subsystems=case.subsystems, disp=False))
        result = prob.run_driver()

        print(f"{driver.__name__}: {result.exit_status} after {result.iter_count} rounds")
        print(f"decomposed optimum: {prob.get_val('area')[0]:.8f}")
        print(f"all-in-one optimum: {reference.get_val('area')[0]:.8f}")
