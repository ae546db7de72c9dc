"""What each further kilometre of a cargo bicycle's reach adds to its price."""

import openmdao.api as om

from openmdao_atc import ATCDriver
from problems.bicycle import bicycle


def cheapest(reach: float) -> om.Problem:
    prob = bicycle()
    prob.model.add_objective("price", ref=1000.0)
    prob.model.add_constraint("reach", lower=reach, ref=50.0)
    prob.model.add_constraint("climb", lower=12.0, ref=12.0)
    return prob


prob = cheapest(60.0)
prob.driver = ATCDriver(subsystems=["drive", "frame", "bicycle"])
prob.setup()
prob.run_driver()
curve = prob.driver.trade_off("reach")
print(f"The report is {prob.get_reports_dir() / 'atc_report.html'}")

reference = cheapest(curve.limits[5])
reference.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-10, disp=False)
reference.setup()
reference.run_driver()

print(f"\nAt {curve.limits[5]:.0f} km, one more costs {curve.slopes[5]:.2f} dollars.")
print(f"decomposed optimum: {curve.objectives[5]:.3f}")
print(f"all-in-one optimum: {reference.get_val('price')[0]:.3f}")
