"""Three teams design a made-up delivery van, for the least cost over its life.

Each is a script in teams/, which runs in a process of its own and shows only its links. One has a
dymos phase, one an external code, and one a catalogue. It needs the `examples` extra.
"""

import sys
from pathlib import Path

import openmdao.api as om

from openmdao_atc import ATCDriver, PrivateElement
from teams.all_in_one import least_costs

TEAMS = ["drive", "chassis", "route"]

prob = om.Problem()
for team in TEAMS:
    script = Path(__file__).parent / "teams" / f"{team}.py"
    prob.model.add_subsystem(team, PrivateElement(command=[sys.executable, script]), promotes=["*"])
# More energy takes a heavier battery, and that a heavier van, which takes more energy.
prob.model.nonlinear_solver = om.NonlinearBlockGS(iprint=-1)
prob.model.linear_solver = om.DirectSolver()
prob.driver = ATCDriver()
prob.setup()
prob.run_driver()
prob.cleanup()

history = prob.driver.history
for team in TEAMS:
    print(f"\n{team:<14}{'target':>10}{'response':>10}  {'units':<6}{'multiplier':>12}")
    for link, row in history.target_sheet(team).items():
        numbers = f"{row.target:10.5g}{row.response:10.5g}  {row.units:<6}{row.multiplier:12.3g}"
        print(f"  {link:<12}{numbers}")

costs = least_costs()
print("\nall in one, by motor:", ", ".join(f"{name} {cost:.3f}" for name, cost in costs.items()))
print(f"\ndecomposed optimum: {history.objective[-1]:.6f}")
print(f"all-in-one optimum: {min(costs.values()):.6f}")
