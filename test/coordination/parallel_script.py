"""Run under mpiexec by test_parallel.py. Each rank writes what it saw to rank<k>.json."""

import json
import sqlite3
import sys
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import openmdao.api as om
from mpi4py import MPI

import problems
from openmdao_atc import ATCDriver, NTCDriver
from openmdao_atc.executors.executor import RankExecutor
from problems.sails import Forces

scenario, rank = sys.argv[1], MPI.COMM_WORLD.rank
solved = []


def hold_back(slow):
    """Its first turn lasts until another element has its fifth. No clock decides the order."""
    ask, turns, sign = RankExecutor._ask, Counter(), Path("fifth turn")

    def held(self, e, verb, arguments):
        turns[e] += verb.__name__ == "solve"
        deadline = time.monotonic() + 120
        while e == slow and turns[e] and not sign.exists():
            assert time.monotonic() < deadline, "The others have waited for the slow element."
            time.sleep(0.01)
        if turns[e] == 5:
            sign.touch()
        return ask(self, e, verb, arguments)

    RankExecutor._ask = held


def subdriver(name):
    class Watched(om.ScipyOptimizeDriver):
        def run(self):
            solved.append(name)
            if name == "lower_right" and solved.count(name) == 2:
                if scenario.endswith("bug"):
                    raise KeyError("typo")
                if scenario == "interrupt":
                    raise KeyboardInterrupt
            return super().run()

    return lambda: Watched(disp=False)


case = problems.geometric(2) if scenario.startswith("asynchronous") else problems.geometric(4)
options = {"subsystems": case.subsystems, "run_parallel": True}
options["subdriver"] = {name: subdriver(name) for name in case.subsystems}
if scenario.startswith("asynchronous"):
    driver = NTCDriver(asynchronous=True, tol=1e-4, **options)
else:
    driver = ATCDriver(restart="cases.sql" if scenario == "restart" else None, **options)
path = {"no folder": "./absent/cases.sql", "own comm": f"./cases{rank}.sql"}.get(scenario)
driver.add_recorder(om.SqliteRecorder(path or "./cases.sql"))
if scenario == "own comm":
    case = problems.geometric(1 + rank)
    driver.options.update({"subsystems": case.subsystems, "subdriver": None})
    case = replace(case, build=lambda own=case.build: om.Problem(own().model, comm=MPI.COMM_SELF))
if scenario == "pyoptsparse":
    driver.options["subdriver"] = lambda: om.pyOptSparseDriver(
        optimizer="SLSQP", print_results=False
    )
if scenario == "asynchronous":
    hold_back(case.subsystems.index("top"))
if scenario == "fields":
    RankExecutor.rebalance = lambda *_: None  # It moves elements by their measured time.
    case = replace(problems.sails(cells=50), design={})
    driver.options.update({"subsystems": case.subsystems, "subdriver": None})
    compute = Forces.compute
    Forces.compute = lambda self, *io: (solved.append(self.pathname[6:8]), compute(self, *io))
prob = case.setup(driver)
try:
    outcome = prob.run_driver().exit_status
except (KeyError, KeyboardInterrupt, OSError, sqlite3.Error) as error:
    outcome = type(error).__name__
    if scenario == "no folder":
        Path(f"rank{rank}.json").write_text(json.dumps({"outcome": outcome}))
        sys.exit()
prob.cleanup()
design = [prob.get_val(name).item() for name in case.design]
seen = {
    "outcome": outcome,
    "objective": problems.objective(prob),
    "design": design,
    "solved": solved,
}
Path(f"rank{rank}.json").write_text(json.dumps(seen))
