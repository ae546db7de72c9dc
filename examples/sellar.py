"""Sellar's two-discipline problem (Sellar, Batill and Renaud, 1996), split by discipline."""

import openmdao.api as om

from openmdao_atc import ATCDriver


def build() -> om.Problem:
    prob = om.Problem()
    model = prob.model
    cycle = model.add_subsystem("cycle", om.Group(), promotes=["*"])
    cycle.add_subsystem("d1", om.ExecComp("y1 = z1**2 + z2 + x - 0.2*y2"), promotes=["*"])
    cycle.add_subsystem("d2", om.ExecComp("y2 = y1**0.5 + z1 + z2"), promotes=["*"])
    cycle.nonlinear_solver = om.NonlinearBlockGS(maxiter=50, iprint=-1)
    cycle.linear_solver = om.LinearBlockGS(maxiter=50, iprint=-1)
    model.add_subsystem("cost", om.ExecComp("f = x**2 + z2 + y1 + exp(-y2)"), promotes=["*"])

    for name, start, lower in [("x", 1.0, 0.0), ("z1", 5.0, -10.0), ("z2", 2.0, 0.0)]:
        model.set_input_defaults(name, start)
        model.add_design_var(name, lower=lower, upper=10.0)
    model.add_objective("f")
    model.add_constraint("y1", lower=3.16)
    model.add_constraint("y2", upper=24.0)
    return prob


prob = build()
prob.driver = ATCDriver(subsystems=["cycle.d1", "cycle.d2"])
prob.setup()
prob.run_driver()

reference = build()
reference.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, disp=False)
reference.setup()
reference.run_driver()

print(f"\ndecomposed optimum: {prob.get_val('f')[0]:.6f}")
print(f"all-in-one optimum: {reference.get_val('f')[0]:.6f}")
