"""Count the runs of components, hold them to a budget, and repeat none."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from copy import copy
from dataclasses import dataclass, field
from hashlib import blake2b
from numbers import Number
from typing import Any

import openmdao.api as om
from openmdao.core.component import Component

from openmdao_atc.errors import OutOfRuns
from openmdao_atc.model.hooks.replacing import replaced
from openmdao_atc.numerics.arrays import Vector

#: The errors that mean "not at this point". Others are bugs.
FAILURES = (om.AnalysisError, ValueError, FloatingPointError, OverflowError)
# Per code: the bytes of answers that are kept, and the fewest answers, however large they are.
_BYTES, _LEAST_KEPT = 2**21, 8
# The bytes that an answer takes besides its outputs.
_OVERHEAD = 200


@dataclass
class Memory:
    """Of one component. A key stands for its inputs, and for those of the files that it reads."""

    answers: dict[bytes, Vector | Exception] = field(default_factory=dict)
    #: The key that it was asked at last, and the one that its files and attributes are of.
    asked: bytes = b""
    ran: bytes = b""


class Ledger:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.memories: dict[str, Memory] = {}
        #: Path -> the most runs, and the element whose budget that is.
        self.limits: dict[str, tuple[int, str]] = {}
        #: Runs that are kept back, to leave the model solved in the end.
        self.reserve = 0
        #: Path -> all that may write files for it, in the order in which they run.
        self.writers: dict[str, list[str]] = {}
        #: Told of each run before it begins, since a crash may follow.
        self.on_run: Callable[[], None] = lambda: None
        self._replays: dict[str, Callable[[], None]] = {}

    def count(self, system: Component, stack: ExitStack) -> None:
        call, path = system._call_user_function, system.pathname

        def counted(name: str, *args: Any, **kwargs: Any) -> Any:
            if name in ("compute", "solve_nonlinear", "apply_nonlinear"):
                if path in self.limits:
                    most, element = self.limits[path]
                    if self.counts[path] >= most - self.reserve * (most > 1):
                        raise OutOfRuns(element)
                self.counts[path] += 1
                self.on_run()
            return call(name, *args, **kwargs)

        stack.enter_context(replaced(system, "_call_user_function", counted))

    def remember(self, system: om.ExplicitComponent, recalls: bool, stack: ExitStack) -> None:
        """Unless it `recalls` its answers, it only keeps its place among files."""
        path, compute = system.pathname, system._compute_wrapper
        self.memories.setdefault(path, Memory())

        def run() -> None:
            memory = self.memories[path]
            self._refresh(self.writers.get(path, []))
            memory.ran = b""
            compute()
            memory.ran = memory.asked

        def recall_or_run() -> None:
            if system.under_complex_step:
                return compute()
            memory, outputs = self.memories[path], system._outputs.asarray()
            key = memory.asked = self.key(system)
            if not (recalls and has_plain_inputs(system)):
                return run()
            if (answer := memory.answers.pop(key, None)) is None:
                try:
                    run()
                except FAILURES as failure:
                    memory.answers[key] = _without_traceback(failure)
                    raise
                answer = outputs.copy()
            memory.answers[key] = answer
            if len(memory.answers) > max(_BYTES // (outputs.nbytes + _OVERHEAD), _LEAST_KEPT):
                del memory.answers[next(iter(memory.answers))]
            if isinstance(answer, Exception):
                raise _without_traceback(answer)
            outputs[:] = answer

        def replay() -> None:
            outputs = system._outputs.asarray(copy=True)
            try:
                run()
            finally:
                system._outputs.asarray()[:] = outputs

        self._replays[path] = replay
        stack.enter_context(replaced(system, "_compute_wrapper", recall_or_run))
        if has_own_partials(system):
            partials = system._compute_partials_wrapper

            def after_its_run(*args: Any) -> None:
                self.memories[path].asked = self.key(system)
                self._refresh([*self.writers.get(path, []), path])
                partials(*args)

            stack.enter_context(replaced(system, "_compute_partials_wrapper", after_its_run))

    def catch_up(self, system: Component) -> None:
        """Leave its files as its present inputs give them, unless it fails or has no run left."""
        memory = self.memories[system.pathname]
        if memory.asked or memory.answers:
            memory.asked = self.key(system)
            with suppress(OutOfRuns, *FAILURES):
                self._refresh([system.pathname])

    def forget_answers(self) -> None:
        for memory in self.memories.values():
            memory.answers.clear()

    def key(self, system: Component, inputs: Vector | None = None) -> bytes:
        digest = blake2b((system._inputs.asarray() if inputs is None else inputs).real.tobytes())
        if system._discrete_inputs:
            digest.update(repr([value for _, value in _discrete(system)]).encode())
        for writer in self.writers.get(system.pathname, ()):
            digest.update(self.memories[writer].asked)
        return digest.digest()

    def _refresh(self, paths: list[str]) -> None:
        """Run those whose last answer was recalled, since their files are now needed."""
        for path in paths:
            if self.memories[path].ran != self.memories[path].asked:
                self._replays[path]()


def has_own_partials(system: Component) -> bool:
    """Whether it may compute some from what its last run has left."""
    own = type(system).compute_partials
    return own not in (om.ExplicitComponent.compute_partials, om.ExecComp.compute_partials)


def has_plain_inputs(system: Component) -> bool:
    """An object may be changed in place, and then no key would tell."""
    is_plain = (isinstance(value, str | Number) for _, value in _discrete(system))
    return not system._discrete_outputs and all(is_plain)


def _discrete(system: Component) -> list[tuple[str, Any]]:
    return [(name, system._discrete_inputs[name]) for name in system._discrete_inputs]


def _without_traceback(error: Exception) -> Exception:
    try:
        return copy(error).with_traceback(None)
    except TypeError:  # Its class takes other arguments than it keeps.
        return om.AnalysisError(str(error))
