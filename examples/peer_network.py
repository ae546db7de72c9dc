"""Four towns on a ring trade power. Under NTC's consensus, each talks only to its neighbours."""

import openmdao.api as om

from openmdao_atc import NTCDriver

# Town -> (demand, price factor, the line that comes in, the line that goes out).
TOWNS = {
    "north": (1.0, 1.0, "west_north", "north_east"),
    "east": (3.0, 2.0, "north_east", "east_south"),
    "south": (2.0, 1.5, "east_south", "south_west"),
    "west": (2.5, 3.0, "south_west", "west_north"),
}


def build() -> om.Problem:
    prob = om.Problem()
    model = prob.model
    for name, (demand, factor, inward, outward) in TOWNS.items():
        # A town generates what it doesn't import, and pays for the losses of one line.
        generated = f"({demand} + {outward} - {inward})"
        town = om.ExecComp(f"{name}_cost = {factor}*{generated}**2 + 0.5*{outward}**2")
        model.add_subsystem(name, town, promotes=["*"])
        model.set_input_defaults(outward, 0.0)
        model.add_design_var(outward, lower=-1.0, upper=1.0)

    total = " + ".join(f"{name}_cost" for name in TOWNS)
    model.add_subsystem("total", om.ExecComp(f"cost = {total}"), promotes=["*"])
    model.add_objective("cost", ref=10.0)
    return prob


prob = build()
prob.driver = NTCDriver(subsystems=list(TOWNS), method="consensus")
prob.setup()
prob.run_driver()

reference = build()
reference.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, disp=False)
reference.setup()
reference.run_driver()

print(f"\ndecomposed optimum: {prob.get_val('cost')[0]:.6f}")
print(f"all-in-one optimum: {reference.get_val('cost')[0]:.6f}")
