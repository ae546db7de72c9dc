"""Models that OpenMDAO itself spreads over ranks, which needs PETSc."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import chdir
from importlib.util import find_spec
from pathlib import Path

import openmdao.api as om
import pytest

import problems
from helpers import recorded
from openmdao_atc import read_history

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
SAILS = problems.sails(points=2, cells=1000)
DISTURBED = {
    "failure in the first run": "SUCCESS",
    "failure in a round": "SUCCESS",
    "bug in the first run": "KeyError",
    "bug in a round": "KeyError",
    "bug in a subdriver": "KeyError",
    "interrupt": "KeyboardInterrupt",
}

pytestmark = pytest.mark.skipif(not (MPIEXEC and find_spec("petsc4py")), reason="needs petsc4py")


def launch(folder, ranks, *scenarios):
    """Per scenario, what each rank saw."""
    launcher = [MPIEXEC, "-launcher", "fork", "-hosts", "127.0.0.1", "-n", str(ranks)]
    script = Path(__file__).with_name("spread_script.py")
    paths = os.pathsep.join([str(Path(problems.__file__).parents[1]), *filter(None, sys.path)])
    done = subprocess.run(
        [*launcher, sys.executable, "-m", "mpi4py", script, *scenarios],
        cwd=folder,
        env=os.environ | {"OPENMDAO_USE_MPI": "1", "OPENMDAO_REPORTS": "0", "PYTHONPATH": paths},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout[-300:] + done.stderr
    by_rank = [json.loads((folder / f"rank{k}.json").read_text()) for k in range(ranks)]
    return {name: [own[name] for own in by_rank] for name in by_rank[0]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("spread")


@pytest.fixture(scope="module")
def seen(folder):
    with chdir(folder):
        recorded(SAILS, "./serial.sql", maxiter=2)
    return launch(folder, 2)


@pytest.fixture(scope="module")
def optimum():
    return problems.objective(SAILS.solve_all_in_one())


def assert_solved(ranks, optimum):
    for own in ranks:
        assert own["outcome"] == "SUCCESS", own
        assert own["objective"] == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("cut", ["given", "automatic"])
@pytest.mark.parametrize("driver", ["ATCDriver", "ALCDriver", "NTCDriver"])
def test_each_element_runs_where_openmdao_put_it(seen, optimum, driver, cut):
    assert_solved(seen[f"{driver}, {cut}"], optimum)
    for own in seen[f"{driver}, {cut}"]:
        assert own["elements"] == SAILS.subsystems
        assert own["ran"] == own["ran under a stock driver"]
        assert len(own["ran"]) == 1
        assert own["entries"] < 20
        assert own["verified"]
        assert own["drive"] == pytest.approx(0.9 - 0.3 * 1.6, rel=1e-5)


def test_ranks_may_hold_several_elements_and_share_one(seen, optimum):
    assert_solved(
        seen["four points"], problems.objective(problems.sails(4, 1000).solve_all_in_one())
    )
    assert_solved(seen["one element"], optimum)


@pytest.mark.parametrize("scenario", DISTURBED)
def test_trouble_on_one_rank_is_met_by_all(seen, scenario):
    assert [own["outcome"] for own in seen[scenario]] == [DISTURBED[scenario]] * 2


def test_elements_may_be_distributed_over_ranks_of_their_own(tmp_path, optimum):
    seen = launch(tmp_path, 4, "NTCDriver, automatic", *DISTURBED)
    assert_solved(seen["NTCDriver, automatic"], optimum)
    for own in seen["NTCDriver, automatic"]:
        assert own["ran"] == own["ran under a stock driver"]
        assert [size for _, size in own["ran"]] == [2]
    for scenario, outcome in DISTURBED.items():
        assert [own["outcome"] for own in seen[scenario]] == [outcome] * 4


def test_a_run_is_recorded_reported_and_restarted(seen, folder, optimum):
    assert_solved(seen["recorded"], optimum)
    assert_solved(seen["restarted"], optimum)
    whole = seen["ATCDriver, given"][0]["rounds"]
    assert seen["recorded"][0]["rounds"] == seen["restarted"][0]["rounds"] == whole - 2
    assert read_history(folder / "cases.sql").rounds.size == whole
    last = om.CaseReader(folder / "cases.sql").get_case(-1)
    assert last["winds.w1.load"].mean() == pytest.approx(last["winds.w1.drive"].item())
    assert "Products" in (folder / seen["recorded"][0]["report"]).read_text()


def test_a_distributed_link_is_gathered_and_a_distributed_design_refused(seen):
    assert_solved(seen["distributed link"], 4.0)
    for own in seen["distributed design"]:
        assert "load" in own["message"]


@pytest.mark.parametrize("scenario", ["helper", "property", "helper, autonomous"])
def test_a_component_that_reaches_its_communicator_indirectly_keeps_its_ranks(seen, scenario):
    assert_solved(seen[scenario], 3.0)
    assert seen[scenario][0]["elements"] == ["a", "b"]


@pytest.mark.parametrize(
    ("scenario", "elements"),
    [("common field", 1), ("fields in groups", 2), ("fields in a flat model", 2)],
)
def test_fields_that_are_not_distributed(seen, scenario, elements):
    """A user's field on all ranks may need them all, so no point can compute it by itself."""
    assert_solved(seen[scenario], seen[scenario][0]["optimum"])
    assert len(seen[scenario][0]["elements"]) == elements


@pytest.mark.parametrize(
    ("scenario", "optimum"),
    [
        ("beam, given", 82652.24419),
        ("beam, by case", 82652.24419),
        ("beam, automatic", 82652.24419),
        ("sellar", problems.sellar().optimum),
        ("coupling functions", problems.beams_and_rods().optimum),
        ("trajectory", problems.trajectory().optimum),
    ],
)
def test_ordinary_models_run_there_too(seen, scenario, optimum):
    assert_solved(seen[scenario], optimum)
