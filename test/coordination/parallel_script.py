"""Run under mpiexec by test_parallel.py. Each rank writes what it saw to rank<k>.json."""

import json
import sys
import time
from pathlib import Path

import openmdao.api as om
from mpi4py import MPI

import problems
from openmdao_atc import ATCDriver, NTCDriver

scenario, rank = sys.argv[1], MPI.COMM_WORLD.rank
solved = []


def subdriver(name):
    class Watched(om.ScipyOptimizeDriver):
        def run(self):
            solved.append(name)
            if name == "lower_right" and solved.count(name) == 2:
                if scenario.endswith("bug"):
                    raise KeyError("typo")
                if scenario == "interrupt":
                    raise KeyboardInterrupt
            time.sleep(0.05 if name == "top" and scenario == "asynchronous" else 0)
            return super().run()

    return lambda: Watched(disp=False)


case = problems.geometric(2) if scenario.startswith("asynchronous") else problems.geometric(4)
options = {"subsystems": case.subsystems, "run_parallel": True}
options["subdriver"] = {name: subdriver(name) for name in case.subsystems}
if scenario.startswith("asynchronous"):
    driver = NTCDriver(asynchronous=True, tol=1e-4, **options)
else:
    driver = ATCDriver(restart="cases.sql" if scenario == "restart" else None, **options)
driver.add_recorder(om.SqliteRecorder("./cases.sql"))
prob = case.setup(driver)
try:
    outcome = prob.run_driver().exit_status
except (KeyError, KeyboardInterrupt) as error:
    outcome = type(error).__name__
prob.cleanup()
design = [prob.get_val(name).item() for name in case.design]
seen = {
    "outcome": outcome,
    "objective": problems.objective(prob),
    "design": design,
    "solved": solved,
}
Path(f"rank{rank}.json").write_text(json.dumps(seen))
