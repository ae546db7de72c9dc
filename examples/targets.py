"""How near a cargo bicycle can come to three top-level targets that conflict."""

import openmdao.api as om

from openmdao_atc import ATCDriver
from problems.bicycle import bicycle

prob = bicycle()
prob.model.add_constraint("price", upper=2000.0, ref=2000.0)
targets = {"reach": 90.0, "climb": 15.0, "mass": (25.0, 10.0)}
prob.driver = ATCDriver(subsystems=["drive", "frame", "bicycle"], targets=targets)
prob.setup()
prob.run_driver()
print(f"The report is {prob.get_reports_dir() / 'atc_report.html'}")

# Under a stock driver, the objective is written by hand.
reference = bicycle()
reference.model.add_constraint("price", upper=2000.0, ref=2000.0)
misses = "f = (reach / 90 - 1)**2 + (climb / 15 - 1)**2 + ((mass - 25) / 10)**2"
units = {"reach": {"units": "km"}, "climb": {"units": "km/h"}, "mass": {"units": "kg"}}
reference.model.add_subsystem("misses", om.ExecComp(misses, **units), promotes=["*"])
reference.model.add_objective("f")
reference.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-10, disp=False)
reference.setup()
reference.run_driver()

print(f"\ndecomposed optimum: {prob.driver.history.final_objective:.7f}")
print(f"all-in-one optimum: {reference.get_val('f')[0]:.7f}")
