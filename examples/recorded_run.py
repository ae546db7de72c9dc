"""Record a run, stop it early, restart it, and write its report into the working folder."""

import subprocess
import sys
from pathlib import Path

import openmdao.api as om

from openmdao_atc import ATCDriver, read_history


def build() -> om.Problem:
    """A wing and a structure that feed each other."""
    prob = om.Problem()
    model = prob.model
    aero = om.ExecComp("drag = 0.2*area + weight**2 / (area*span)")
    struct = om.ExecComp("weight = 2 + 0.1*span**1.5 + 0.1*drag")
    model.add_subsystem("aero", aero, promotes=["*"])
    model.add_subsystem("struct", struct, promotes=["*"])
    model.nonlinear_solver = om.NonlinearBlockGS(maxiter=50, iprint=-1)
    model.linear_solver = om.DirectSolver()

    model.set_input_defaults("span", 3.0)
    model.add_design_var("span", lower=1.0, upper=10.0)
    model.add_design_var("area", lower=1.0, upper=10.0)
    model.add_constraint("weight", upper=3.0)
    model.add_objective("drag")
    return prob


# Two rounds are too few, so this run ends as MAX_ITER.
stopped = build()
stopped.driver = ATCDriver(subsystems=["aero", "struct"], maxiter=2)
stopped.driver.add_recorder(om.SqliteRecorder("./stopped.sql"))
stopped.setup()
stopped.run_driver()
stopped.cleanup()

# A new problem goes on from the recording, as it could in another process.
prob = build()
prob.driver = ATCDriver(subsystems=["aero", "struct"], restart="stopped.sql")
prob.driver.add_recorder(om.SqliteRecorder("./resumed.sql"))
prob.setup()
result = prob.run_driver()
prob.cleanup()

history = read_history("resumed.sql")
print(f"\n{len(history.rounds)} rounds in all, {result.iter_count} of them after the restart")

# In a shell: openmdao atc_report resumed.sql -o report.html --no_browser
command = ["atc_report", "resumed.sql", "-o", "report.html", "--no_browser"]
subprocess.run([sys.executable, "-m", "openmdao.utils.om", *command], check=True)
print(f"The report is {Path('report.html').resolve(strict=True)}")

reference = build()
reference.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, disp=False)
reference.setup()
reference.run_driver()

print(f"\ndecomposed optimum: {prob.get_val('drag')[0]:.6f}")
print(f"all-in-one optimum: {reference.get_val('drag')[0]:.6f}")
