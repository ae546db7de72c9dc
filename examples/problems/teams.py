"""Problems as separate teams state them: an `om.Problem` each. Private names end in `_own`."""

from collections.abc import Callable

import numpy as np
import openmdao.api as om

from openmdao_atc import PrivateElement

#: Makes a subsystem of a team's name, and of the arguments that its function here takes.
Wrap = Callable[..., om.ExplicitComponent | om.Group]
SELLAR_OPTIMUM = 3.183393952


def _problem(formulas: list[str], **shapes: np.ndarray) -> om.Problem:
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("analysis_own", om.ExecComp(formulas, **shapes), promotes=["*"])
    prob.model.add_objective("f_own")
    prob.model.add_constraint("g_own", upper=0.0)
    return prob


def first() -> tuple[om.Problem, list[str], list[str]]:
    y1 = "(z1**2 + z2 + x_own - 0.2 * y2)"
    prob = _problem([f"y1 = {y1}", f"g_own = 3.16 - {y1}", f"f_own = x_own**2 + z2 + {y1}"])
    prob.model.add_design_var("x_own", lower=0.0, upper=10.0)
    return prob, ["z1", "z2", "y2"], ["y1"]


def second() -> tuple[om.Problem, list[str], list[str]]:
    y2 = "(y1**0.5 + z1 + z2)"
    prob = _problem([f"y2 = {y2}", f"g_own = {y2} - 24", f"f_own = exp(-{y2})"])
    return prob, ["z1", "z2", "y1"], ["y2"]


def member(index: int, size: int) -> tuple[om.Problem, list[str], list[str]]:
    """One of a chain. Its inside has `size` variables, and it shows three numbers."""
    wanted = np.random.default_rng(index).uniform(0.5, 1.5, size)
    mean = f"sum(x_own) / {size}"
    cost = f"f_own = sum((x_own - c_own)**2) / {size} + (shared - {mean})**2 + 0.1 * (u - 1)**2"
    prob = _problem(
        [cost, f"y = ({mean})**2 + 0.3 * u", f"g_own = {mean} + 0.1 * u - 1"],
        x_own=np.ones(size),
        c_own=wanted,
    )
    prob.model.add_design_var("x_own", lower=0.0, upper=2.0)
    return prob, ["shared", "u"], ["y"]


def in_the_open(team: str, *arguments: int) -> om.Group:
    return globals()[team](*arguments)[0].model


def in_this_process(team: str, *arguments: int) -> PrivateElement:
    return PrivateElement(*globals()[team](*arguments))


def sellar(wrap: Wrap, wrap_second: Wrap | None = None) -> om.Problem:
    """Sellar, Batill and Renaud (1996), with the objective shared out."""
    prob = om.Problem(reports=False)
    model, links = prob.model, ["z1", "z2", "y1", "y2"]
    model.add_subsystem("first", wrap("first"), promotes=links)
    model.add_subsystem("second", (wrap_second or wrap)("second"), promotes=links)
    for name, start, lower in (("z1", 5.0, -10.0), ("z2", 2.0, 0.0)):
        model.set_input_defaults(name, start)
        model.add_design_var(name, lower=lower, upper=10.0)
    model.nonlinear_solver = om.NonlinearBlockGS(atol=1e-12, rtol=1e-12, maxiter=50, iprint=-1)
    model.linear_solver = om.DirectSolver()
    return prob


def chain(wrap: Wrap, members: int, size: int) -> om.Problem:
    prob = om.Problem(reports=False)
    for k in range(members):
        prob.model.add_subsystem(f"team{k}", wrap("member", k, size), promotes_inputs=["shared"])
        if k:
            prob.model.connect(f"team{k - 1}.y", f"team{k}.u")
    prob.model.add_design_var("shared", lower=0.0, upper=2.0)
    return prob
