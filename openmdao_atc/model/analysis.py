"""Some of the model's components, as a differentiable function of what they read.

A set-up Group can't be copied or set up again on its own, so the components run where they stand.
"""

from collections.abc import Iterator, Set
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from traceback import format_exception
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.errors import AnalysisFailure, SetupError
from openmdao_atc.model.guesses import Guesser
from openmdao_atc.model.partials import Partials
from openmdao_atc.model.sequence import Sequence
from openmdao_atc.model.stages import StageRunner, leaves
from openmdao_atc.model.totals import TooDense, Totals
from openmdao_atc.model.undeclared import audit
from openmdao_atc.model.view import Model, as_failure, gave_up, name_element
from openmdao_atc.numerics.arrays import Indices, Sparse, Vector, join

# Points remembered. An optimizer returns to a recent point, never to an old one.
_REMEMBERED = 6
# A Jacobian this large takes 0.4 GB, and curvature needs several.
_MOST_DERIVATIVES = 25_000_000


@dataclass
class Effort:
    """What an element has cost so far."""

    evaluations: int = 0
    gradients: int = 0
    solves: int = 0
    seconds: float = 0.0
    #: Of those, what the user's model took for values and for derivatives.
    evaluating: float = 0.0
    linearizing: float = 0.0
    successes: int = 0
    failures: int = 0
    last_failure: str = ""
    #: That failure was an exception of a kind that usually means a bug.
    may_be_bug: bool = False


class Analysis:
    """Maps the entries `variables` to the entries `results`, then the handed-over residuals."""

    def __init__(
        self,
        model: Model,
        name: str,
        sequence: Sequence,
        variables: Indices,
        results: Indices,
        differenced: Set[int] = frozenset(),
        effort: Effort | None = None,
    ) -> None:
        structure, members = model.structure, sequence.members
        self.model, self.name, self.variables, self.results = model, name, variables, results
        self._reads_copies = bool((~structure.is_design[variables]).any())
        #: Such an exception surfaces, since the point is known to be consistent.
        self.is_strict = False
        self.is_in_loop = any(structure.loops[k] for k in set(structure.producer[variables]) - {-1})
        self.states = structure.outputs_of(sequence.handed_over)
        self.computed = structure.outputs_of(members - sequence.handed_over)
        self.stages = [StageRunner(model, s, members, differenced) for s in sequence.stages]
        handed = [
            structure.nodes[structure.components[k].path] for k in sorted(sequence.handed_over)
        ]
        self._handed = [leaf for n in handed for leaf in leaves(model, n, members, differenced)]
        self._guesser = Guesser(model, handed, self.states)
        self.leaves = [leaf for stage in self.stages for leaf in stage.leaves] + self._handed
        self._paths = [structure.components[k].path for k in members]
        self._with_partials = members - differenced
        self._inputs = join((leaf.inputs for leaf in self.leaves), int)
        self._totals = Totals(variables, self.computed, results, self.states, _MOST_DERIVATIVES)
        self.effort = effort or Effort()
        self.reset()

    def reset(self) -> None:
        """Forget all results, and start the next run from the values that the model holds."""
        self._values: dict[bytes, tuple[Vector, Vector]] = {}
        self._jacobians: dict[bytes, Sparse] = {}
        self._warm_start = self.model.values[self.computed]
        #: The point that the components' inputs and private state belong to.
        self._at: bytes | None = None

    def guess_states(self) -> None:
        with self._running():
            self._guesser.guess()

    def adopt(self, consistent: bool) -> Vector:
        """Start from the model's values, and return the point.

        If they are `consistent`, fresh from a run of the whole model, that saves an evaluation.
        """
        self.reset()
        x = self.model.values[self.variables]
        unsure = self._handed or any(s.iterate or gave_up(s.solvers) for s in self.stages)
        if consistent and not unsure and self.model.wiring.is_fed(self._inputs):
            self._remember(x)
        return x

    def evaluate(self, x: Vector) -> Vector:
        if x.tobytes() not in self._values:
            with self._running():
                self._run(x)
        return self._values[x.tobytes()][0]

    def state_at(self, x: Vector) -> Vector:
        """The values of all the entries in `computed`."""
        self.evaluate(x)
        return self._values[x.tobytes()][1]

    def linearize(self, x: Vector) -> Sparse:
        if x.tobytes() not in self._jacobians:
            self.partials(x)
        return self._jacobians[x.tobytes()]

    def partials(self, x: Vector) -> Partials:
        """Linearize every component at `x`, and remember the totals that follow."""
        with self._running():
            self._return_to(x)
            self.effort.gradients, began = self.effort.gradients + 1, perf_counter()
            partials = Partials.merge(leaf.linearize() for leaf in self.leaves)
            _store(self._jacobians, x.tobytes(), self._totals(partials))
            self.effort.linearizing += perf_counter() - began
        return partials

    def audit(self) -> None:
        """Right after `partials`: raise `Undeclared` where some are missing."""
        with self._running():
            audit(self.model, self._with_partials)

    def export(self) -> tuple[Any, ...]:
        """What a copy of this analysis on another rank needs to go on exactly as this one would."""
        return self._values, self._jacobians, self._warm_start

    def take_over(self, memory: tuple[Any, ...]) -> None:
        (self._values, self._jacobians, self._warm_start), self._at = memory, None

    def _return_to(self, x: Vector) -> None:
        if self._at != x.tobytes() or self._at not in self._values:
            if x.tobytes() in self._values:
                self._warm_start = self._values[x.tobytes()][1]
            self._run(x)
            return
        self.model.values[self.variables] = x
        self.model.values[self.computed] = self.state_at(x)
        last_user = self.model.last_user
        for stage in self.stages:
            if any(last_user.get(path) is not self for path in stage.paths):
                stage.run()
        for leaf in self._handed:
            leaf.residuals()
        last_user.update(dict.fromkeys(self._paths, self))

    def _run(self, x: Vector) -> None:
        self.effort.evaluations += 1
        self._at, began = None, perf_counter()
        self.model.last_user.update(dict.fromkeys(self._paths, self))
        self.model.values[self.computed] = self._warm_start
        self.model.values[self.variables] = x
        for stage in self.stages:
            stage.run()
        self._remember(x)
        self.effort.successes += 1
        self.effort.evaluating += perf_counter() - began

    def _remember(self, x: Vector) -> None:
        model = self.model
        results = model.values[self.results]
        if self._handed:
            rows = join((leaf.outputs for leaf in self._handed), int)
            residuals = join(leaf.residuals() for leaf in self._handed)
            results = np.r_[results, residuals[np.isin(rows, self.states)]]
        if not np.isfinite(results).all():
            k = np.flatnonzero(~np.isfinite(results))[0]
            label = model.structure.label(np.r_[self.results, self.states][k])
            raise AnalysisFailure(f"'{label}' is {results[k]}")
        self._warm_start, self._at = model.values[self.computed], x.tobytes()
        model.last_user.update(dict.fromkeys(self._paths, self))
        _store(self._values, self._at, (results, self._warm_start))

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with self.model.borrowed(), as_failure():
                yield
        except AnalysisFailure as failure:
            self.effort.failures += 1
            self.effort.last_failure, self.effort.may_be_bug = _describe(failure), False
            raise
        except TooDense:
            raise SetupError(
                f"element '{self.name}' has more than {_MOST_DERIVATIVES:,} nonzero derivatives, "
                f"among {self.results.size:,} responses and {self.variables.size:,} variables. "
                "Declare sparse partials, cut it further, or aggregate its constraints."
            ) from None
        except SetupError:
            raise
        except Exception as error:
            if self.is_strict or not (self._reads_copies and self._values):
                name_element(error, self.name)
                raise
            # A copy may take a value that the model never would, and trip any guard.
            tripped = AnalysisFailure(f"{type(error).__name__}: {error}")
            tripped.__cause__ = error
            self.effort.failures += 1
            self.effort.last_failure, self.effort.may_be_bug = _describe(tripped), True
            raise tripped from error


def _describe(failure: AnalysisFailure) -> str:
    """With the traceback of a `ValueError` or the like, which may be a bug after all."""
    cause = failure.__cause__
    if cause is None or isinstance(cause, om.AnalysisError | AnalysisFailure):
        return str(failure)
    return f"{failure}\n{''.join(format_exception(cause, limit=-3)).rstrip()}"


def _store(cache: dict, key: bytes, value: object) -> None:
    cache.pop(key, None)
    cache[key] = value
    if len(cache) > _REMEMBERED:
        del cache[next(iter(cache))]
