"""A team on two ranks, which needs PETSc."""

import json
import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import problems
from helpers import run
from openmdao_atc import PrivateElement
from problems.supply_chain import all_in_one, boat, pack

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
pytestmark = pytest.mark.skipif(not (MPIEXEC and find_spec("petsc4py")), reason="needs petsc4py")

SCRIPT = """
import json
import numpy as np
import openmdao.api as om
from openmdao_atc import serve
from problems.supply_chain import CELL_LINKS, cells

class Share(om.ExplicitComponent):
    def setup(self):
        self.add_input("heat_own")
        self.add_output("local", distributed=True)
        self.declare_partials("*", "*", val=0.5)
    def compute(self, inputs, outputs):
        outputs["local"] = inputs["heat_own"] / 2

class Total(om.ExplicitComponent):
    def setup(self):
        self.add_input("local", distributed=True)
        self.add_output("total")
    def compute(self, inputs, outputs):
        outputs["total"] = self.comm.allreduce(inputs["local"].sum())
    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        if mode == "fwd":
            d_outputs["total"] += self.comm.allreduce(d_inputs["local"].sum())
        else:
            d_inputs["local"] += d_outputs["total"]

own = cells()
cases = own.model.add_subsystem("cases", om.ParallelGroup(), promotes_inputs=["*"])
for name, factor in (("calm", 0.5), ("rough", 1.0)):
    cases.add_subsystem(name, om.ExecComp(f"peak = {factor} * heat_own"), promotes_inputs=["*"])
    own.model.add_constraint(f"cases.{name}.peak", upper=0.4)
own.model.add_subsystem("share", Share(), promotes=["*"])
own.model.add_subsystem("sum", Total(), promotes=["*"])
own.model.add_constraint("total", upper=0.5)
print("secret_own before serve")
result = serve(own, *CELL_LINKS)
json.dump([own.comm.size, result.exit_status], open(f"rank{own.comm.rank}.json", "w"))
"""


@pytest.mark.parametrize("is_launched", [False, True], ids=["python", "atc_serve"])
def test_a_team_with_a_parallel_group_and_distributed_components(is_launched, monkeypatch):
    Path("team.py").write_text(SCRIPT)
    monkeypatch.setenv("OPENMDAO_USE_MPI", "1")
    paths = [str(Path(problems.__file__).parents[1]), *filter(None, sys.path)]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(paths))
    python = (
        [str(Path(sys.executable).with_name("openmdao")), "atc_serve"]
        if is_launched
        else [sys.executable]
    )
    command = [MPIEXEC, "-launcher", "fork", "-hosts", "127.0.0.1", "-n", "2", *python, "team.py"]
    prob = boat(pack(PrivateElement(command=command, timeout=300)).model)
    result = run(prob)
    assert result.success, result.message
    assert prob.driver.history.final_objective == pytest.approx(all_in_one(), rel=1e-5)
    for rank in range(2):
        assert json.loads(Path(f"rank{rank}.json").read_text()) == [2, "SUCCESS"]
