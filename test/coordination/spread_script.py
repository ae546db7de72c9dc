"""Run under mpiexec with PETSc by test_spread.py. Each rank writes what it saw to rank<k>.json."""

import faulthandler
import json
import runpy
import signal
import sys
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import openmdao.api as om
from mpi4py import MPI

import openmdao_atc
import problems
from openmdao_atc import ALCDriver, ATCDriver, NTCDriver
from problems.sails import Flow
from problems.shipped.from_openmdao import CASES

WORLD = MPI.COMM_WORLD
SAILS = problems.sails(points=2, cells=1000)


def optimize(case, driver=ATCDriver, prepare=lambda prob: None, **options):
    prob = case.build()
    prob.driver = driver(disp=False, **options)
    prepare(prob)
    prob.setup()
    case.initialize(prob)
    try:
        outcome = prob.run_driver().exit_status
    except (KeyError, KeyboardInterrupt, RuntimeError) as error:
        return prob, {"outcome": type(error).__name__, "message": str(error)}
    finally:
        prob.cleanup()
    return prob, {
        "outcome": outcome,
        "objective": problems.objective(prob),
        "elements": list(prob.driver.history.elements),
        "rounds": prob.driver.iter_count,
    }


@contextmanager
def on_call(number, disturb, rank=WORLD.size - 1):
    """Just after that call of a flow, on that rank."""
    solve, calls = Flow.solve_nonlinear, []

    def disturbed(self, inputs, outputs):
        solve(self, inputs, outputs)
        calls.append((self.pathname, self.comm.size))
        if len(calls) == number and WORLD.rank == rank:
            disturb()

    with patch.object(Flow, "solve_nonlinear", disturbed):
        yield calls


def throw(kind):
    raise kind("on purpose")


def plain(driver, given, points=2):
    case = problems.sails(points, 1000)
    with on_call(0, None) as calls:
        prob, seen = optimize(case, driver, subsystems=case.subsystems if given else None)
    with on_call(0, None) as stock:
        case.setup().run_model()
    return seen | {
        "ran": sorted(set(calls)),
        "ran under a stock driver": sorted(set(stock)),
        "entries": prob.driver._model.values.size,
        "verified": bool(openmdao_atc.verify(prob)),
        "drive": prob.get_val("winds.w1.load", get_remote=True).mean(),
    }


def disturbed(number, disturb):
    with on_call(number, disturb):
        return optimize(SAILS)[1]


def failing_subdriver():
    class Failing(om.ScipyOptimizeDriver):
        def run(self):
            return throw(KeyError) if WORLD.rank == WORLD.size - 1 else super().run()

    return optimize(SAILS, subdriver=Failing)[1]


def one_element():
    return optimize(SAILS, subsystems={"both": "winds.*"})[1]


def recorded():
    def record(prob):
        prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
        prob.driver.recording_options.update({"includes": ["*"], "record_derivatives": True})
        prob.driver.options["debug_print"] = ["objs"]

    case = replace(SAILS, build=lambda: om.Problem(SAILS.build().model, reports=["atc", "scaling"]))
    optimize(case, prepare=record, maxiter=2)
    prob, seen = optimize(case, prepare=record, restart="cases.sql")
    return seen | {"report": str(prob.get_reports_dir() / "atc_report.html")}


def restarted_from_one_rank():
    return optimize(SAILS, restart="serial.sql")[1]


class Total(om.ExplicitComponent):
    """The mean load, which the root's ranks compute together from a distributed input."""

    def setup(self):
        self.add_input("load", shape_by_conn=True, distributed=True)
        self.add_output("square")

    def compute(self, inputs, outputs):
        outputs["square"] = self.comm.allreduce(inputs["load"] @ inputs["load"])

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        if mode == "rev":
            d_inputs["load"] += 2 * inputs["load"] * d_outputs["square"]
        else:
            d_outputs["square"] += self.comm.allreduce(2 * inputs["load"] @ d_inputs["load"])


class Spreader(om.ExplicitComponent):
    """Two entries on each rank: `x - 1` and `x - 3`."""

    def setup(self):
        self.add_input("x", 0.0)
        self.add_output("load", np.zeros(2), distributed=True)
        self.declare_partials("load", "x", val=1.0)

    def compute(self, inputs, outputs):
        outputs["load"] = inputs["x"] - np.array([1.0, 3.0])


def distributed(link):
    """The least of `2 (x - 2)**2 + 2` on each rank, or else a distributed design variable."""

    def build():
        prob = om.Problem(reports=False)
        if link:
            prob.model.add_subsystem("a", Spreader(), promotes=["*"])
        else:
            given = prob.model.add_subsystem("a", om.IndepVarComp(), promotes=["*"])
            given.add_output("load", np.ones(2), distributed=True)
        prob.model.add_subsystem("b", Total(), promotes=["*"])
        prob.model.add_design_var("x" if link else "load")
        prob.model.add_objective("square")
        return prob

    case = problems.Case("distributed", build, None, None)
    return optimize(case, subsystems=["a", "b"] if link else None)[1]


def mean_over_ranks(system, value):
    return system.comm.allreduce(value) / system.comm.size


class Averaging(om.ExplicitComponent):
    """`(x - c)**2` over the ranks' `c` of 1 and 3. No variable shows that it needs them all."""

    def setup(self):
        self.add_input("x", 0.0)
        self.add_output("f")
        self.declare_partials("f", "x")

    def compute(self, inputs, outputs):
        outputs["f"] = self.mean((inputs["x"] - 1 - 2 * WORLD.rank) ** 2)

    def compute_partials(self, inputs, partials):
        partials["f", "x"] = self.mean(2 * (inputs["x"] - 1 - 2 * WORLD.rank))


class ByHelper(Averaging):
    def mean(self, value):
        return mean_over_ranks(self, value)


class ByProperty(Averaging):
    @property
    def crew(self):
        return self.comm

    def mean(self, value):
        return self.crew.allreduce(value) / self.crew.size


def hidden_communicator(kind, **options):
    """With `(x - 4)**2` from another element, the least is 3, at `x = 3`."""

    def build():
        prob = om.Problem(reports=False)
        prob.model.add_subsystem("a", kind(), promotes=["*"])
        prob.model.add_subsystem("b", om.ExecComp("g = (x - 4)**2", x=0.0), promotes=["*"])
        prob.model.add_design_var("x", lower=-9.0, upper=9.0)
        prob.model.add_objective("f")
        prob.model.add_objective("g")
        return prob

    return ordinary(problems.Case("hidden", build, ["a", "b"], None), **options)


def ordinary(case, driver=ATCDriver, **options):
    return optimize(case, driver, **{"subsystems": case.subsystems, **options})[1]


def of_blocks(build, **arguments):
    """A model of the serial tests, all of whose components are on all ranks, or a few on one."""
    tests = runpy.run_path(str(Path(__file__).parents[1] / "model" / "test_blocks.py"))
    seen = optimize(problems.Case(build, partial(tests[build], **arguments), None, None))[1]
    optimum = tests["least_squares" if build == "fits" else "common_least_squares"]()
    return seen | {"optimum": optimum}


def beam(subsystems):
    [case] = [case for case in CASES if case.name == "multipoint_beam"]
    return ordinary(case, **({} if subsystems == "given" else {"subsystems": subsystems}))


SCENARIOS = {
    **{
        f"{driver.__name__}, {'given' if given else 'automatic'}": partial(plain, driver, given)
        for driver in (ATCDriver, ALCDriver, NTCDriver)
        for given in (True, False)
    },
    "four points": partial(plain, ATCDriver, False, 4),
    "one element": one_element,
    "failure in the first run": partial(disturbed, 1, partial(throw, om.AnalysisError)),
    "failure in a round": partial(disturbed, 45, partial(throw, om.AnalysisError)),
    "bug in the first run": partial(disturbed, 1, partial(throw, KeyError)),
    "bug in a round": partial(disturbed, 45, partial(throw, KeyError)),
    "bug in a subdriver": failing_subdriver,
    "interrupt": partial(disturbed, 45, partial(signal.raise_signal, signal.SIGINT)),
    "recorded": recorded,
    "restarted": restarted_from_one_rank,
    "distributed link": partial(distributed, True),
    "distributed design": partial(distributed, False),
    "helper": partial(hidden_communicator, ByHelper),
    "property": partial(hidden_communicator, ByProperty),
    "helper, autonomous": partial(hidden_communicator, ByHelper, method="autonomous"),
    "beam, given": partial(beam, "given"),
    "beam, by case": partial(beam, ["parallel.*"]),
    "beam, automatic": partial(beam, None),
    "common field": partial(of_blocks, "common_field"),
    "fields in groups": partial(of_blocks, "fits"),
    "fields in a flat model": partial(of_blocks, "fits", grouped=False),
    "sellar": partial(ordinary, problems.sellar()),
    "coupling functions": partial(ordinary, problems.beams_and_rods(), ALCDriver),
    "trajectory": partial(ordinary, problems.trajectory()),
}

signal.signal(signal.SIGINT, signal.default_int_handler)
found = {}
for name in sys.argv[1:] or SCENARIOS:
    faulthandler.dump_traceback_later(120, exit=True)
    print(name, flush=True)
    found[name] = SCENARIOS[name]()
Path(f"rank{WORLD.rank}.json").write_text(json.dumps(found))
