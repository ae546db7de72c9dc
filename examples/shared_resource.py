"""Three plants share a supply of water. ALC finds each one's share, and the water's price."""

import openmdao.api as om

from openmdao_atc import ALCDriver

DEMANDS = {"mill": 4.0, "dairy": 9.0, "foundry": 16.0}
SUPPLY = 6.0


def build(supply: float = SUPPLY) -> om.Problem:
    prob = om.Problem()
    model = prob.model
    for name, demand in DEMANDS.items():
        # More water makes a plant cheaper to run, and recycling it costs money.
        formulas = [f"cost = {demand}/flow + 2*recycled**2", "water = flow - recycled"]
        model.add_subsystem(name, om.ExecComp(formulas, do_coloring=False))
        model.add_design_var(f"{name}.flow", lower=0.5, upper=10.0)
        model.add_design_var(f"{name}.recycled", lower=0.0, upper=2.0)

    for output in ["cost", "water"]:
        total = om.ExecComp(f"{output} = {' + '.join(DEMANDS)}")
        model.add_subsystem(f"total_{output}", total, promotes_outputs=[output])
        for name in DEMANDS:
            model.connect(f"{name}.{output}", f"total_{output}.{name}")
    model.add_objective("cost")
    model.add_constraint("water", upper=supply)
    return prob


def solve_all_in_one(supply: float) -> float:
    reference = build(supply)
    reference.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-11, disp=False)
    reference.setup()
    reference.run_driver()
    return float(reference.get_val("cost")[0])


prob = build()
prob.driver = ALCDriver(subsystems=list(DEMANDS))
prob.setup()
prob.run_driver()

print()
for name in DEMANDS:
    print(f"{name} draws {prob.get_val(f'{name}.water')[0]:.4f}")

# The constraint's multiplier is what one more unit of water would save.
price = prob.driver.history.links["water"].multipliers[-1].item()
saving = (solve_all_in_one(SUPPLY - 0.01) - solve_all_in_one(SUPPLY + 0.01)) / 0.02
print(f"price of water: {price:.4f} (by differences of all-in-one optima: {saving:.4f})")

print(f"\ndecomposed optimum: {prob.get_val('cost')[0]:.6f}")
print(f"all-in-one optimum: {solve_all_in_one(SUPPLY):.6f}")
