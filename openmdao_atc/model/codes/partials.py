"""Take the differences that a component declares, in OpenMDAO's place and only where they count."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, Protocol

import numpy as np
import openmdao.api as om
from openmdao.approximation_schemes.finite_difference import FiniteDifference
from openmdao.core.component import Component
from openmdao.core.system import System

from openmdao_atc.codes.code import Code, Inputs
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.codes.ledger import FAILURES, Ledger, has_plain_inputs
from openmdao_atc.model.hooks.replacing import replaced
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.model.structure.wiring import Wiring
from openmdao_atc.numerics.arrays import Mask, Vector, join


class Registry(Protocol):
    ledger: Ledger
    follows_choices: Mask

    def code(self, name: str, watched: Mask) -> Code: ...

    def answer(self, name: str, code: Code, run: Any, x: Vector) -> Vector | None: ...

    def on_owner(self, path: str, job: Callable[[], Any]) -> Any: ...

    def report_steps(self, name: str, code: Code, label: Callable[[int], str]) -> None: ...


def asked_steps(system: System, wrt: str, size: int, settings: dict[str, Any]) -> Vector:
    """Per entry of that variable, the step that OpenMDAO would take first."""
    meta = FiniteDifference.DEFAULT_OPTIONS | {k: v for k, v in settings.items() if v is not None}
    meta |= {"form": "backward" if meta["form"] == "backward" else "forward", "order": 1}
    return np.broadcast_to(FiniteDifference()._get_approx_data(system, wrt, meta)[0][0], size)


class Approximations:
    """Of one component. Its variables are its outputs and then its inputs."""

    def __init__(
        self, system: Component, structure: Structure, wiring: Wiring, registry: Registry
    ) -> None:
        self._system, self._registry, self._path = system, registry, system.pathname
        self._is_implicit = isinstance(system, om.ImplicitComponent)
        outputs = join((wiring.output_entries[o] for o in system._var_abs2meta["output"]), int)
        inputs = wiring.inputs_of(system)
        entries = np.r_[outputs, wiring.source[inputs]]
        factor = np.r_[np.ones(outputs.size), wiring.factor[inputs]]
        shift = np.r_[np.zeros(outputs.size), wiring.shift[inputs]]
        lower, upper = (factor * bound[entries] + shift for bound in structure.bounds)
        # A design variable that its bounds hold may be let go again, so it stays a column.
        self._entries, self._moves = entries, structure.moves[entries]
        self._is_chosen = registry.follows_choices[entries]
        is_held = lower == upper
        self._bounds = np.where(is_held, -np.inf, lower), np.where(is_held, np.inf, upper)
        self._nominal = factor * structure.nominal[entries]
        self._watched = structure.is_used[outputs] | self._is_implicit
        self._spans, start = {}, 0
        for io in ("output", "input"):
            for path, meta in system._var_abs2meta[io].items():
                self._spans[path] = slice(start, start := start + meta["size"])
        self._count = outputs.size
        #: The variables that are differenced here. Known once OpenMDAO has sorted the partials.
        self._at = np.zeros(0, int)
        self._is_discrete = structure.is_discrete[entries]

    def install(self, takes_over: bool, stack: ExitStack) -> None:
        system, add = self._system, self._system._add_approximations

        def add_only_moving(*args: Any, **kwargs: Any) -> None:
            add(*args, **kwargs)
            for method, scheme in system._approx_schemes.items():
                if method == "fd" and takes_over:
                    own = partial(self._columns, scheme, scheme.compute_approx_col_iter)
                    stack.enter_context(replaced(scheme, "compute_approx_col_iter", own))
                elif not system._coloring_info.use_coloring():
                    moving = {w: m for w, m in scheme._wrt_meta.items() if self._is_moved(w)}
                    stack.enter_context(replaced(scheme, "_wrt_meta", moving))

        # OpenMDAO sorts the partials anew whenever it finds no Jacobian.
        system._jacobian = None
        stack.callback(setattr, system, "_jacobian", None)
        stack.enter_context(replaced(system, "_add_approximations", add_only_moving))
        if takes_over and not self._is_implicit:
            self._compute = system._compute_wrapper
            stack.enter_context(replaced(system, "_compute_wrapper", self._answer))

    def leave_out(self, is_discrete: Mask) -> None:
        """Take no differences in these entries of the model."""
        self._is_discrete, self._at = is_discrete[self._entries], np.zeros(0, int)

    def _is_moved(self, wrt: str) -> bool:
        return bool(self._moves[self._spans[wrt]].any())

    def _variables(self) -> Vector:
        return np.r_[self._system._outputs.asarray(), self._system._inputs.asarray()]

    def _code(self) -> Code:
        rest = self._variables()
        rest[self._at] = 0.0
        context = self._registry.ledger.key(self._system, rest[self._count :])
        return self._registry.code(self._path, self._watched).at(context)

    def _answer(self) -> None:
        system = self._system
        if self._at.size and not system.under_complex_step and has_plain_inputs(system):
            x = self._variables()[self._at]
            if (y := self._registry.answer(self._path, self._code(), self._run, x)) is not None:
                system._outputs.asarray()[:] = y
                memory = self._registry.ledger.memories[self._path]
                memory.asked = self._registry.ledger.key(system)
                return
        self._compute()

    def _run(self, x: Vector) -> Vector | None:
        system, variables = self._system, self._variables()
        vectors = [v.asarray() for v in (system._outputs, system._inputs, system._residuals)]
        before, variables[self._at] = [vector.copy() for vector in vectors], x
        vectors[0][:], vectors[1][:] = np.split(variables, [self._count])
        try:
            if self._is_implicit:
                system.run_apply_nonlinear()
            else:
                self._compute()
            found = vectors[2 if self._is_implicit else 0].copy()
        except FAILURES as failure:
            self._failure = failure
            return None
        finally:
            for vector, values in zip(vectors, before):
                vector[:] = values
        return found if np.isfinite(found[self._watched]).all() else None

    def _columns(
        self, scheme: FiniteDifference, usual: Any, system: Component, under_cs: bool = False
    ) -> Iterator[tuple[int, Vector]]:
        if under_cs:
            return iter(usual(system, under_cs))
        steps, is_central = np.zeros(self._moves.size), np.zeros(self._moves.size, bool)
        columns = np.zeros(self._moves.size, int)
        for wrt, start, stop, *_ in system._get_jac_wrts():
            if meta := scheme._wrt_meta.get(wrt):
                span = self._spans[wrt]
                steps[span] = asked_steps(system, wrt, stop - start, meta)
                is_central[span], columns[span] = meta["form"] == "central", range(start, stop)
        at = self._at = np.flatnonzero(self._moves & ~self._is_discrete & (steps != 0))
        if not at.size:
            return iter(())
        lower, upper = self._bounds
        known = lower, upper, self._nominal, steps, is_central, self._is_chosen
        inputs = Inputs(*(own[at] for own in known))
        slopes = self._registry.on_owner(self._path, partial(self._slopes, inputs))
        return zip(columns[at].tolist(), slopes.T)

    def _slopes(self, inputs: Inputs) -> Vector:
        system, code, self._failure = self._system, self._code(), None
        system._set_finite_difference_mode(True)
        try:
            slopes = code.slopes(self._run, self._variables()[self._at], inputs)
        except AnalysisFailure as failure:
            raise self._failure or om.AnalysisError(f"'{self._path}': {failure}") from None
        finally:
            system._set_finite_difference_mode(False)
            if memory := self._registry.ledger.memories.get(self._path):
                memory.asked = self._registry.ledger.key(system)
        self._registry.report_steps(self._path, code, self._label)
        return slopes

    def _label(self, k: int) -> str:
        path = next(p for p, span in self._spans.items() if span.start <= self._at[k] < span.stop)
        return str(path.rpartition(".")[2])
