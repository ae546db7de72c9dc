"""Solve a split through DMDO's public classes, with SLSQP inside. It takes no gradients."""

from functools import partial
from pathlib import Path
from typing import Any

import DMDO
import numpy as np

from .calls import Calls
from .splits import Split

SETTINGS = [
    {"beta": beta, "scaling": scaling} for beta in (1.05, 1.1, 1.3) for scaling in (0.03, 0.1, 0.3)
]
_ROUNDS = 100
_TOL = 1e-6


def _response(calls: Calls, x: list[float]) -> list[float]:
    return [calls.values(x)[1]]


def _problem(calls: Calls, x: list[float], *unused: Any) -> list[Any]:
    values = calls.values(x)
    return [values[0], list(values[2:])]


def _variables(split: Split) -> list[list[Any]]:
    """Each element's copies of its inputs, followed by its response."""
    kinds, responses = DMDO.COUPLING_TYPE, {element.response for element in split.elements}
    copies: list[list[Any]] = []
    for k, element in enumerate(split.elements, start=1):
        copies.append([])
        for name in (*element.inputs, element.response or "unused"):
            others = [j for j, e in enumerate(split.elements, 1) if j != k and name in e.names]
            if name in responses:
                kind = kinds.FEEDFORWARD if name == element.response else kinds.FEEDBACK
            else:
                kind = kinds.SHARED if others else kinds.UNCOUPLED
            lower, start, upper = split.variables.get(name, (-1.0, 0.0, 1.0))
            copy = DMDO.variableData(
                name=name,
                index=sum(map(len, copies)) + 1,
                sp_index=k,
                coupling_type=kind,
                link=others[0] if others else None,
                dim=1,
                value=start,
                baseline=start,
                scaling=upper - lower,
                lb=lower,
                ub=upper,
            )
            copies[-1].append(copy)
    return copies


def solve(
    split: Split, calls: list[Calls], beta: float, scaling: float
) -> tuple[dict[str, float], int, bool]:
    """The design, the outer iterations, and whether the tool says that it converged."""
    copies = _variables(split)
    everything = [copy for own in copies for copy in own]
    coordinator = DMDO.ADMM(
        nsp=len(calls),
        beta=beta,
        budget=_ROUNDS,
        index_of_master_SP=1,
        display=True,
        scaling=scaling,
        mode="serial",
        M_update_scheme=DMDO.w_scheme.MEDIAN,
        store_q_io=False,
    )
    subproblems = []
    for k, (each, (*inputs, response)) in enumerate(zip(calls, copies), start=1):
        analysis = DMDO.DA(
            inputs=inputs,
            outputs=[response],
            blackbox=partial(_response, each),
            links=response.link,
            coupling_type=response.coupling_type,
        )
        process = DMDO.MDA(nAnalyses=1, analyses=[analysis], variables=inputs, responses=[response])
        subproblem = DMDO.SubProblem(
            nv=len(inputs),
            index=k,
            vars=inputs,
            resps=[response],
            is_main=k == 1,
            analysis=process,
            coordination=coordinator,
            opt=partial(_problem, each),
            fmin_nop=np.inf,
            budget=100,
            display=False,
            solver="scipy",
            scipy={"method": "SLSQP", "options": {}, "is_con": True, "tol": 1e-10},
        )
        subproblems.append(subproblem)
    run = DMDO.MDO(
        Architecture=DMDO.MDO_ARCHITECTURE.IDF,
        Coordinator=coordinator,
        subProblems=subproblems,
        variables=everything,
        responses=[own[-1] for own in copies],
        fmin=np.inf,
        hmin=np.inf,
        display=True,
        inc_stop=_TOL,
        stop="",
        tab_inc=[],
        noprogress_stop=_ROUNDS,
    )
    run.run(str(Path("run.out").resolve()))
    # Where copies differ, the first element's counts.
    design = {copy.name: copy.value for copy in reversed(run.Coordinator.master_vars)}
    return design, len(run.tab_inc), bool(run.tab_inc[-1] < _TOL)
