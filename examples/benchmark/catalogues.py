"""The section on integers and catalogues, beside a genetic algorithm and relax-and-round."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import openmdao.api as om

import problems
from problems.catalogues import CATALOGUES, Catalogued

from .counting import Tally
from .measure import DRIVERS
from .processes import isolated
from .settings import Settings
from .tables import show, table

_FEASIBLE = 1e-5
_COLUMNS = (
    *("problem", "choices", "solver", "status", "above the optimum"),
    *("evaluations", "gradients", "time (s)"),
)
_NOTE = """\
- The counts are those of the component with the most, and include its complex steps.
- Relax-and-round runs SLSQP between the listed values, rounds each to the nearest, and runs SLSQP
  again on the rest. It can't run a discrete input.
- The GA is pymoo's `MixedVariableGA` with its defaults, {budget:,} evaluations and seed {seed}."""

#: Leaves the problem at its answer, and returns its status.
Search = Callable[[om.Problem, Catalogued], str]


def _ours(prob: om.Problem, case: Catalogued) -> str:
    return prob.run_driver().exit_status


def _relax_and_round(prob: om.Problem, case: Catalogued) -> str:
    prob.run_driver()
    for name, values in case.choices.items():
        nearest = min(values, key=lambda value: abs(value - prob.get_val(name).item()))
        prob.set_val(name, nearest)
        prob.model.set_design_var_options(name, lower=nearest, upper=nearest)
    return "SUCCESS" if prob.run_driver().success else "FAIL"


def _genetic(budget: int, seed: int, prob: om.Problem, case: Catalogued) -> str:
    from pymoo.core.mixed import MixedVariableGA
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.core.variable import Choice, Integer, Real
    from pymoo.optimize import minimize

    def variable(name: str, meta: dict[str, Any]) -> Any:
        if name not in case.choices:
            return Real(bounds=(np.ravel(meta["lower"])[0], np.ravel(meta["upper"])[0]))
        # Numbers keep their order, so that a mutation can find a neighbour.
        indices = range(len(case.choices[name]))
        is_named = isinstance(case.choices[name][0], str)
        return Choice(options=list(indices)) if is_named else Integer(bounds=(0, indices[-1]))

    def run(genes: dict[str, Any]) -> None:
        for name, gene in genes.items():
            prob.set_val(name, case.choices[name][gene] if name in case.choices else gene)
        prob.model.run_solve_nonlinear()

    class Model(ElementwiseProblem):
        def _evaluate(self, genes: dict[str, Any], out: dict[str, Any]) -> None:
            run(genes)
            excess = prob.driver.get_constraint_values(driver_scaling=False, viol=True)
            out["F"] = problems.objective(prob)
            out["G"] = sum(np.abs(each).sum() for each in excess.values())

    variables = {name: variable(name, meta) for name, meta in prob.model.get_design_vars().items()}
    model = Model(vars=variables, n_obj=1, n_ieq_constr=1)
    found = minimize(
        model, MixedVariableGA(), ("n_eval", budget), seed=seed, return_least_infeasible=True
    )
    run(found.X)
    return "budget spent"


def _is_listed(value: Any, values: Sequence[Any]) -> bool:
    """SLSQP's scaling leaves rounding errors."""
    return value in values if isinstance(value, str) else np.isclose(value, values, 1e-12, 0).any()


def _attempt(index: int, solver: str, search: Search) -> list[str]:
    case = CATALOGUES[index]
    prob = case.build()
    if search is _relax_and_round:
        prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-8, disp=False)
    else:
        # The GA runs the model itself, but a stock driver would refuse to set up a list of names.
        prob.driver = DRIVERS.get(solver, DRIVERS["ATC"])(choices=case.choices, disp=False)
    prob.setup().final_setup()
    tally, began = Tally(prob.model, {}), time.process_time()
    status = search(prob, case)
    seconds = time.process_time() - began
    counts = [str(max(own.values(), default=0)) for own in (tally.evaluations, tally.gradients)]

    prob.run_model()
    if not all(_is_listed(prob.get_val(name), own) for name, own in case.choices.items()):
        above = "off its lists"
    elif problems.violation(prob) > _FEASIBLE:
        above = "infeasible"
    else:
        above = show(problems.objective(prob) / case.optimum - 1, "z.2%")
    return [case.name, str(len(case.choices)), solver, status, above, *counts, show(seconds, ".1f")]


def report(settings: Settings) -> Iterator[str]:
    budget = 100 if settings.quick else settings.budget
    rows = []
    for index, case in enumerate(CATALOGUES[:1] if settings.quick else CATALOGUES):
        searches: dict[str, Search] = {settings.drivers[0]: _ours}
        if not case.discrete:
            searches["relax and round"] = _relax_and_round
        if find_spec("pymoo"):
            searches["GA"] = partial(_genetic, budget, settings.seed)
        rows += [isolated(partial(_attempt, index, *each), fork=True) for each in searches.items()]
    yield table(_COLUMNS, rows)
    yield _NOTE.format(budget=budget, seed=settings.seed)
    if not find_spec("pymoo"):
        yield 'Skipped the GA: it needs pymoo. Run `pip install ".[benchmark]"`.'
