"""Large elements: nothing grows with the square of their size."""

import tracemalloc

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import assert_optimal, model, run, solve
from openmdao_atc import ATCDriver


def field(size):
    """Each `x[i]` is held at `t[i]` by its own constraint, so f = mean((2 - t)**2)."""
    t, wide = np.linspace(0.5, 1.5, size), {"shape": size}
    formulas = {
        "limit": om.ExecComp("g = x**3", x=wide, g=wide, has_diag_partials=True),
        "cost": Cost(size=size),
    }
    prob = model(formulas, {"x": (np.full(size, 0.3), 0, 9)}, constraints={"g": {"upper": t**3}})
    return prob, np.mean((2 - t) ** 2)


class Cost(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("size")

    def setup(self):
        self.add_input("x", shape=self.options["size"])
        self.add_output("f")
        self.declare_partials("f", "x")

    def compute(self, inputs, outputs):
        outputs["f"] = np.mean((inputs["x"] - 2) ** 2)

    def compute_partials(self, inputs, partials):
        partials["f", "x"] = 2 * (inputs["x"] - 2) / self.options["size"]


def test_no_square_matrix_is_ever_formed():
    size = 6000
    prob, optimum = field(size)
    tracemalloc.start()
    try:
        result = run(prob, subsystems=["limit", "cost"])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_optimal(prob, result, optimum)
    assert peak < 8 * size**2 / 4


def test_a_large_subproblem_has_the_right_derivatives():
    prob, _ = field(320)
    run(prob, subsystems=["limit", "cost"], maxiter=1)
    for subproblem in prob.driver.subproblems.values():
        subproblem.run_model()
        for totals in subproblem.check_totals(form="central", out_stream=None).values():
            exact = totals["J_fwd"] if "J_fwd" in totals else totals["J_rev"]
            np.testing.assert_allclose(exact, totals["J_fd"], atol=1e-5 * max(1, abs(exact).max()))


def test_gradients_do_not_grow_with_the_mesh():
    pytest.importorskip("dymos")
    for segments in (20, 80):
        case = problems.chain(2, segments)
        prob, result = solve(case)
        assert_optimal(prob, result, case.optimum)
        assert max(e.gradients[-1] for e in prob.driver.history.elements.values()) <= 20


def test_a_recorded_element_takes_the_same_steps():
    case, runs = problems.geometric(2), []
    for is_recorded in (False, True):
        prob = case.setup(ATCDriver(subsystems=case.subsystems, disp=False))
        prob.final_setup()
        for name, subproblem in prob.driver.subproblems.items() if is_recorded else ():
            subproblem.driver.add_recorder(om.SqliteRecorder(f"{name}.sql"))
        assert prob.run_driver().success
        runs.append(prob.driver.history.objective)
    np.testing.assert_array_equal(*runs)


def test_pyoptsparse_is_told_the_sparsity():
    pyoptsparse = pytest.importorskip("pyoptsparse")
    try:
        pyoptsparse.IPOPT()
    except ImportError:
        pytest.skip("this pyOptSparse has no IPOPT")
    entries = []

    class Watched(om.pyOptSparseDriver):
        def _setup_tot_jac_sparsity(self, coloring=None):
            super()._setup_tot_jac_sparsity(coloring)
            blocks = [block for row in self._con_subjacs.values() for block in row.values()]
            entries.append(sum(len(block["coo"][0]) for block in blocks))

    def subdriver():
        return Watched(optimizer="IPOPT", print_results=False)

    prob, optimum = field(320)
    assert_optimal(
        prob, run(prob, subsystems=["limit", "cost"], subdriver={"limit": subdriver}), optimum
    )
    assert entries
    assert max(entries) == 320
