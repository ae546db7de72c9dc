"""Derivatives by differences or complex steps, as `approx_totals` asks for them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from openmdao.core.system import System

from openmdao_atc.codes.code import Code, Inputs
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.codes.partials import asked_steps
from openmdao_atc.model.derivatives.partials import BlackBox, Leaf, Partials
from openmdao_atc.model.execution.view import Model, as_failure
from openmdao_atc.numerics.arrays import Indices, Mask, Vector, distinct, join
from openmdao_atc.numerics.graphs import reachable

# OpenMDAO's default step, here relative to a value's scale.
_STEP = 1e-6
# The longest relative step on a link, where a long one meant for the design would truncate badly.
_LONGEST = 1e-3
# OpenMDAO's default complex step.
_COMPLEX_STEP = 1e-40


def method_of(asker: System | None) -> str:
    """`fd` or `cs`, or nothing if this Group has only switched derivatives off."""
    asked = asker is not None and asker._owns_approx_jac
    return str(next(iter(asker._approx_schemes), "fd")) if asker and asked else ""


class Differenced(Leaf):
    """Another leaf, whose own partials are ignored."""

    def __init__(self, inner: Leaf, asker: System | None, scales: Vector | None = None) -> None:
        """`asker` is the Group with `approx_totals`. Without one, `scales` sets the steps."""
        super().__init__(inner.model, inner.nodes, inner.components)
        self.inner: Leaf = inner.inner if isinstance(inner, Differenced) else inner
        self.outputs, self.black_box, self.implicit = inner.outputs, inner.black_box, inner.implicit
        self._scales, method = scales, method_of(asker)
        self._systems = [system for runner in self.runners for system in runner.systems]
        is_plain = len(self._systems) == 1 and not self.runners[0].block and len(self.holders) < 2
        self.is_complex = method == "cs" and is_plain and self._systems[0]._outputs._alloc_complex
        self._asker = asker if method == "fd" else None
        self._failure: AnalysisFailure | None = None
        #: Leaves of the same components share their cached runs, under this name.
        self.name = f"{sorted(self.components)} {self.black_box} {scales is None}"

    def residuals(self) -> Vector:
        return self.inner.residuals()

    def results(self) -> Iterator[tuple[str, Indices]]:
        return self.inner.results()

    def arguments(self) -> Iterator[tuple[str, Indices]]:
        return self.inner.arguments()

    def solve(self) -> None:
        """Run a black box, unless its cached runs give the answer."""
        values, codes = self.model.values, self.model.codes
        self._failure = None
        y = codes.answer(self.name, self._code, self._run_and_keep, values[self._entries])
        if y is None:
            raise self._failure or AnalysisFailure(f"an output of '{self.path}' is NaN or infinite")
        values[self.outputs] = y

    def linearize(self) -> Partials:
        entries, model = self._entries, self.model
        for runner in self.runners:
            runner.feed()
        parts = [self.explicit_diagonal()] if self.black_box else []
        if self.is_complex or not entries.size:
            return Partials.merge(parts + [self.column(e, self._complex_slope(e)) for e in entries])
        code, self._failure = self._code, None
        try:
            with self._differencing():
                slopes = code.slopes(self._run, model.values[entries], self._inputs())
        except AnalysisFailure as failure:
            raise self._failure or failure from None
        if self._asker:
            label = lambda k: model.structure.label(int(entries[k]))  # noqa: E731
            model.codes.report_steps(self._asker.pathname or "the model", code, label)
        return Partials.merge(
            [*parts, *map(self.column, entries, slopes.T), self.noisy(code.noise)]
        )

    @cached_property
    def _entries(self) -> Indices:
        """Its inputs. Those of later components come first, while earlier ones' files are valid."""
        structure = self.model.structure
        entries = structure.reads_of(self.components)
        entries = entries[~structure.is_discrete[entries]]
        entries = entries if self.black_box else distinct(entries, self.outputs)
        first_reader = np.zeros(structure.producer.size, int)
        for k in sorted(self.components, reverse=True):
            first_reader[structure.components[k].reads] = k
        return entries[np.argsort(-first_reader[entries], kind="stable")]

    @cached_property
    def _discrete(self) -> Indices:
        """The discrete design variables that may reach it, also by way of discrete outputs."""
        structure = self.model.structure
        if not structure.choices:
            return structure.chosen
        sources = [set(own.discrete_sources.values()) for own in structure.components]
        entries = structure.reads_of(reachable(self.components, sources))
        return entries[structure.is_discrete[entries]]

    @cached_property
    def _watched(self) -> Mask:
        structure = self.model.structure
        readers = structure.active & {j for k in self.components for j in structure.consumers[k]}
        reads = [structure.components[k].reads for k in readers - self.components]
        read = join([*reads, structure.responses], int)
        return np.isin(self.outputs, read) | (not self.black_box)

    @property
    def _code(self) -> Code:
        context = self.model.values[self._discrete].tobytes()
        return self.model.codes.code(self.name, self._watched).at(context)

    def _run(self, x: Vector) -> Vector | None:
        with self.undone():
            return self._run_and_keep(x)

    def _run_and_keep(self, x: Vector) -> Vector | None:
        values, state = self.model.values, [runner.state() for runner in self.runners]
        given, outputs = values[self._entries], values[self.outputs]
        try:
            values[self._entries] = x
            with as_failure():
                if np.isfinite((y := self.inner.respond())[self._watched]).all():
                    return y
        except AnalysisFailure as failure:
            self._failure = failure
        finally:
            values[self._entries] = given
        for runner, own in zip(self.runners, state):
            runner.restore(own)
        values[self.outputs] = outputs
        return None

    def _inputs(self) -> Inputs:
        structure, entries = self.model.structure, self._entries
        settings: dict[str, Any] = dict(self._asker._owns_approx_jac_meta) if self._asker else {}
        form = settings.get("form", "forward" if self._asker else "central")
        # The user's step was chosen for the design. A link's magnitude may be far from that.
        scales = np.abs(self.model.values[entries])
        relative = min(settings.get("step", _STEP), _LONGEST) * (-1 if form == "backward" else 1)
        steps, fallbacks = relative * np.where(scales > 0, scales, 1.0), relative * (scales < 1)
        if self._scales is not None:
            steps, fallbacks = _STEP * self._scales[entries], 0 * fallbacks
        elif self._asker:
            asked = self._asked(settings)[entries]
            steps, fallbacks = np.where(asked != 0, asked, steps), fallbacks * (asked == 0)
        lower, upper = (bound[entries] for bound in structure.bounds)
        lower, upper = np.where(lower < upper, [lower, upper], [[-np.inf], [np.inf]])
        is_central = np.full(entries.size, form == "central")
        nominal, is_chosen = structure.nominal[entries], self.model.codes.follows_choices[entries]
        return Inputs(lower, upper, nominal, steps, is_central, is_chosen, fallbacks)

    def _asked(self, settings: dict[str, Any]) -> Vector:
        """Per entry, the step that OpenMDAO would take. Zero where it would take none."""
        model, asker, steps = self.model, self._asker, np.zeros(self.model.values.size)
        wiring, inventory, prefix = model.wiring, model.inventory, f"{asker.pathname}."  # type: ignore[union-attr]
        paths = (path for node in self.nodes for path in model.runner(node).paths)
        for path in (p for top in paths for part in inventory.below(top) for p in part.inputs):
            source = inventory.source_of[path]
            if source not in wiring.output_entries:
                continue
            # A Group steps its own inputs. The model has none, and steps the design variables.
            if prefix != "." and not source.startswith(prefix) and len(self.holders) < 2:
                at = wiring.input_entries[path]
                own = asked_steps(model.root, path, at.size, settings)
                steps[wiring.source[at]] = own / wiring.factor[at]
            elif (at := wiring.output_entries[source]).size:
                is_design = model.structure.is_design[at] | (
                    prefix != "." and len(self.holders) > 1
                )
                steps[at] = asked_steps(model.root, source, at.size, settings) * is_design
        return steps

    def _complex_slope(self, entry: int) -> Vector:
        [system], [runner], wiring = self._systems, self.runners, self.model.wiring
        first = wiring.starts[next(iter(system._var_abs2meta["output"]))]
        outputs, inputs = system._outputs.asarray(copy=True), system._inputs.asarray(copy=True)
        moved = wiring.factor[runner.every_input] * (wiring.source[runner.every_input] == entry)
        system._set_complex_step_mode(True)
        own_outputs, own_inputs = system._outputs.asarray(), system._inputs.asarray()
        try:
            own_inputs[:] = inputs + 1j * _COMPLEX_STEP * moved
            own_outputs[:] = outputs + 1j * _COMPLEX_STEP * (
                first + np.arange(outputs.size) == wiring.spot[entry]
            )
            (system.run_solve_nonlinear if self.black_box else system.run_apply_nonlinear)()
            answer = (system._outputs if self.black_box else system._residuals).asarray()
            return answer[wiring.spot[self.outputs] - first].imag / _COMPLEX_STEP
        finally:
            own_outputs[:], own_inputs[:] = outputs, inputs
            system._set_complex_step_mode(False)

    @contextmanager
    def _differencing(self) -> Iterator[None]:
        """Components can tell, by `under_approx`."""
        for system in self._systems:
            system._set_finite_difference_mode(True)
        try:
            yield
        finally:
            for system in self._systems:
                system._set_finite_difference_mode(False)


def joined_by_files(model: Model, leaves: Sequence[Leaf]) -> list[Leaf]:
    """Difference a reader of files together with their writers, or it misses their inputs."""
    components, found = model.structure.components, list(leaves)
    sources = [set(component.file_sources) for component in components]
    for reader in (k for leaf in leaves for k in leaf.components if sources[k]):
        if components[reader].is_code:
            chain = reachable([reader], sources)
            parts = [leaf for leaf in found if leaf.components & chain]
            is_plain = all(leaf.black_box or not leaf.implicit for leaf in parts)
            if len(parts) > 1 and is_plain:
                nodes = sorted((n for p in parts for n in p.nodes), key=lambda n: min(n.components))
                members = frozenset().union(*(leaf.components for leaf in parts))
                run = partial(_run_in_turn, [model.solver_of(node) for node in nodes])
                found = [leaf for leaf in found if leaf not in parts]
                found.append(Differenced(BlackBox(model, nodes, members, run), None))
    return found


def _run_in_turn(solvers: list[Any]) -> None:
    for solve in solvers:
        solve()
