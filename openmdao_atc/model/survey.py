"""Read a set-up problem's `Structure`, without running any of it."""

from dataclasses import replace
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component as OpenMDAOComponent
from openmdao.core.system import System

from openmdao_atc.model.affine import is_affine
from openmdao_atc.model.formulation import read_rows
from openmdao_atc.model.sequence import lineage
from openmdao_atc.model.structure import Component, Node, Solves, Structure, Variable
from openmdao_atc.model.wiring import Wiring
from openmdao_atc.numerics.arrays import join


def survey(problem: om.Problem, wiring: Wiring) -> Structure:
    root = problem.model
    design, constraints, objectives = read_rows(problem, wiring.output_entries)
    systems = [
        system
        for system in root.system_iter(recurse=True, typ=OpenMDAOComponent)
        if not isinstance(system, om.IndepVarComp)
    ]
    index = {system.pathname: k for k, system in enumerate(systems)}
    variable_index = {path: k for k, path in enumerate(wiring.output_entries)}
    is_design = np.zeros(wiring.outputs.size, bool)
    is_design[design.entries] = True

    def describe(system: OpenMDAOComponent) -> Component:
        outputs = wiring.outputs_of(system)
        # A design variable may sit in an implicit component's output, as dymos's states do.
        reads = np.union1d(wiring.source[wiring.inputs_of(system)], outputs[is_design[outputs]])
        discrete = (wiring.source_of[f"{system.pathname}.{n}"] for n in system._discrete_inputs)
        return Component(
            path=system.pathname,
            outputs=outputs[~is_design[outputs]],
            reads=reads,
            discrete_sources={
                path: index[owner]
                for path in discrete
                if (owner := path.rpartition(".")[0]) in index
            },
            needs_solver=_needs_solver(system),
            dependencies=frozenset(
                (variable_index[of], variable_index[wiring.source_of.get(wrt, wrt)])
                for of, wrt in _dependencies(system)
            ),
            affine=False,
        )

    components = [describe(system) for system in systems]
    producer = np.full(wiring.outputs.size, -1)
    for k, component in enumerate(components):
        producer[component.outputs] = k
    variables = _variables(root, wiring)
    structure = Structure(
        variables=variables,
        components=components,
        root=_node(root, index),
        design=design,
        constraints=constraints,
        objectives=objectives,
        variable_of=join((np.full(len(v.entries), k) for k, v in enumerate(variables)), int),
        producer=producer,
        variable_names=frozenset([*root._resolver.prom_iter(), *root._resolver.abs_iter()]),
    )
    for k in structure.active:
        moving = {
            path.rpartition(".")[2]
            for path in systems[k]._var_abs2meta["input"]
            if structure.moves[wiring.source[wiring.input_entries[path]]].any()
        }
        # Where totals are differenced, declared partials may be placeholders.
        trusted = isinstance(systems[k], om.ExecComp) or not any(
            node.approximates for node in lineage(structure, components[k].path)
        )
        components[k] = replace(components[k], affine=trusted and is_affine(systems[k], moving))
    return structure


def iterates(system: System) -> bool:
    solver = system._nonlinear_solver
    return solver is not None and not isinstance(solver, om.NonlinearRunOnce)


def _needs_solver(system: OpenMDAOComponent) -> bool:
    implicit = isinstance(system, om.ImplicitComponent)
    return implicit and not system._has_solve_nl and not iterates(system)


def _dependencies(system: OpenMDAOComponent) -> list[tuple[str, str]]:
    outputs, inputs = system._var_abs2meta["output"], system._var_abs2meta["input"]
    declared = [key for key in system._subjacs_info if key[0] in outputs]
    if system.matrix_free or all(of == wrt for of, wrt in declared):
        explicit = isinstance(system, om.ExplicitComponent)
        return [(of, wrt) for of in outputs for wrt in [*inputs, *([of] if explicit else outputs)]]
    return declared


def _variables(root: om.Group, wiring: Wiring) -> list[Variable]:
    metadata, resolver = root._var_allprocs_abs2meta, root._resolver
    # An automatic IndepVarComp's output is known by the input that it feeds.
    first_input = {source: path for path, source in reversed(wiring.source_of.items())}
    # A value that has no description of its own takes one from an input that it feeds.
    described = {
        source: text
        for path, source in wiring.source_of.items()
        if (text := metadata["input"].get(path, {}).get("desc"))
    }

    def bound(value: Any, infinity: float) -> Any:
        return infinity if value is None else np.ravel(value)

    variables = []
    for path, entries in wiring.output_entries.items():
        meta = metadata["output"][path]
        name = resolver.abs2prom(path, "output")
        if path.startswith("_auto_ivc."):
            name = resolver.abs2prom(first_input[path], "input")
        start = int(entries[0]) if entries.size else 0
        variables.append(
            Variable(
                name=name,
                entries=range(start, start + entries.size),
                units=meta["units"],
                description=str(meta.get("desc") or described.get(path, "")),
                lower=bound(meta.get("lower"), -np.inf),
                upper=bound(meta.get("upper"), np.inf),
                reference=float(np.abs(meta["ref"] - meta["ref0"]).max(initial=0.0)),
            )
        )
    return variables


def _node(system: System, index: dict[str, int]) -> Node:
    if not isinstance(system, om.Group):
        own = [index[system.pathname]] if system.pathname in index else []
        return Node(
            system.pathname,
            frozenset(own),
            type(system).__name__,
            observed=bool(system._rec_mgr._recorders),
        )
    children = tuple(_node(s, index) for s in system._subsystems_myproc if s.name != "_auto_ivc")
    solves = Solves.EVERYTHING if iterates(system) else Solves.NOTHING
    if isinstance(system._nonlinear_solver, om.NonlinearBlockGS | om.NonlinearBlockJac):
        solves = Solves.CYCLES
    return Node(
        path=system.pathname,
        components=frozenset(k for child in children for k in child.components),
        kind=type(system).__name__,
        children=children,
        solves=solves,
        approximates=system._owns_approx_jac or not system._use_derivatives,
        observed=bool(system._rec_mgr._recorders or system._nonlinear_solver._rec_mgr._recorders),
    )
