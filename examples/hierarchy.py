"""A made-up electric vehicle in three levels: vehicle, powertrain and body, motor and battery."""

import openmdao.api as om

from openmdao_atc import ATCDriver

PARTS = {
    "motor": ["motor_mass = 0.5 + 0.3*rating*size", "loss = 0.2*rating/size"],
    "battery": ["battery_mass = 0.6*capacity + 0.1*rating**2/capacity"],
    "powertrain": [
        "drive_mass = motor_mass + battery_mass + 0.2*cooling",
        "energy = capacity / (1 + loss + 0.1*loss/cooling)",
    ],
    "body": ["body_mass = 3 + 0.5*fairing", "drag = 1 + 1/fairing"],
    "vehicle": [
        "mass = drive_mass + body_mass",
        "acceleration = rating / (drive_mass + body_mass)",
        "reach = energy / (0.2*(drive_mass + body_mass) + drag)",
    ],
}


def build() -> om.Problem:
    prob = om.Problem()
    model = prob.model
    for name, formulas in PARTS.items():
        model.add_subsystem(name, om.ExecComp(formulas, do_coloring=False), promotes=["*"])

    for name in ["rating", "size", "capacity", "cooling", "fairing"]:
        model.set_input_defaults(name, 2.0)
        model.add_design_var(name, lower=0.1, upper=10.0)
    model.add_objective("mass")
    model.add_constraint("acceleration", lower=0.25)
    model.add_constraint("reach", lower=1.0)
    return prob


prob = build()
prob.driver = ATCDriver(
    subsystems=list(PARTS),
    hierarchy={"vehicle": ["powertrain", "body"], "powertrain": ["motor", "battery"]},
)
prob.setup()
prob.run_driver()

reference = build()
reference.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, disp=False)
reference.setup()
reference.run_driver()

print(f"\ndecomposed optimum: {prob.get_val('mass')[0]:.6f}")
print(f"all-in-one optimum: {reference.get_val('mass')[0]:.6f}")
