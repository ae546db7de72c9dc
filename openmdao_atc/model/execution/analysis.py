"""Some of the model's components, as a differentiable function of what they read.

A set-up Group can't be copied or set up again on its own, so the components run where they stand.
"""

from collections.abc import Iterable, Iterator, Mapping, Set
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from itertools import groupby
from time import perf_counter
from traceback import format_exception
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.errors import AnalysisFailure, SetupError
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.derivatives.adjoints import linearize
from openmdao_atc.model.derivatives.differences import Differenced, joined_by_files, method_of
from openmdao_atc.model.derivatives.noise import noise_effects
from openmdao_atc.model.derivatives.partials import BlackBox, Leaf, Partials, ask
from openmdao_atc.model.derivatives.totals import TooDense, Totals
from openmdao_atc.model.derivatives.undeclared import audit
from openmdao_atc.model.execution.discrete import Frozen
from openmdao_atc.model.execution.guesses import Guesser
from openmdao_atc.model.execution.predictor import Predictor
from openmdao_atc.model.execution.relay import Piece, Relay
from openmdao_atc.model.execution.stages import StageRunner, asker_of, leaves
from openmdao_atc.model.execution.view import Model, as_failure, name_element
from openmdao_atc.model.structure.sequence import Sequence
from openmdao_atc.numerics.arrays import Indices, Matrix, Sparse, Vector, join
from openmdao_atc.protocol.effort import Effort

# Points remembered. An optimizer returns to a recent point, never to an old one.
_REMEMBERED = 6
# A Jacobian this large takes 0.4 GB, and curvature needs several.
_MOST_DERIVATIVES = 25_000_000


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
        discrete_links: Mapping[str, tuple[int, int]] | None = None,
    ) -> None:
        structure, members = model.structure, sequence.members
        self.model, self.name, self.variables, self.results = model, name, variables, results
        self._reads_copies = bool((~structure.is_design[variables]).any())
        #: Such an exception surfaces, since the point is known to be consistent.
        self.is_strict = False
        self.is_in_loop = any(structure.loops[k] for k in set(structure.producer[variables]) - {-1})
        self.states = structure.outputs_of(sequence.handed_over)
        self.computed = structure.outputs_of(members - sequence.handed_over)
        #: The ranks that must all take part in every call. Without any, each rank is on its own.
        holders = self.holders = sequence.ranks
        self.stages = [
            StageRunner(model, s, members, differenced, holders) for s in sequence.stages
        ]
        for stage in self.stages:
            stage.newton.may_overstep = self._reads_copies
        handed = [
            structure.nodes[structure.components[k].path] for k in sorted(sequence.handed_over)
        ]
        self._handed = [leaf for n in handed for leaf in leaves(model, n, members, differenced)]
        self._guesser = Guesser(model, handed, self.states)
        self.leaves = [*joined_by_files(model, list(self._leaves())), *self._handed]
        self._relay = self._relay_of(self.stages, self.leaves)
        own = set(self.leaves)
        self._iterated = [s for s in self.stages if s.iterate and own.issuperset(s.leaves)]
        self._remembering = [r for stage in self.stages for r in stage.runners if r.remembers]
        self._paths = [structure.components[k].path for k in members]
        self._is_all = members >= structure.active
        self.runs_code = any(structure.components[k].is_code for k in members)
        runners = [runner for stage in self.stages for runner in stage.runners]
        #: It has solvers, so a run costs about as much as its derivatives.
        self.iterates = any(s.iterate or any(r.solvers for r in s.runners) for s in self.stages)
        self.iterates &= not (self.runs_code or any(runner.block for runner in runners))
        self._with_partials = members - differenced
        self._inputs = join((leaf.inputs for leaf in self.leaves), int)
        self._totals = Totals(variables, self.computed, results, self.states, _MOST_DERIVATIVES)
        self.effort = effort or Effort()
        self._frozen = Frozen(model, members, discrete_links or {})
        self.reset()

    def reset(self) -> None:
        """Forget all results, and start the next run from the values that the model holds."""
        self._values: dict[bytes, tuple[Vector, Vector]] = {}
        #: With each, the noise's effects.
        self._jacobians: dict[bytes, tuple[Sparse, Matrix]] = {}
        self._warm_start = self.model.values[self.computed]
        #: The point that those values belong to, and how they would follow it.
        self._warm_point = self.model.values[self.variables]
        self._predictor: Predictor | None = None
        self._last_good = [runner.state() for runner in self._remembering]
        self._frozen.reset()
        #: The point that the components' inputs and private state belong to.
        self._at: bytes | None = None

    def forget_slopes(self) -> None:
        self._jacobians.clear()

    def guess_states(self) -> None:
        with self._running():
            self._guesser.guess(self._crew)

    def adopt(self, consistent: bool) -> Vector:
        """Start from the model's values, and return the point.

        If they are `consistent`, fresh from a run of the whole model, that saves an evaluation.
        """
        self.reset()
        x = self.model.values[self.variables]
        if consistent and not (self._handed or any(stage.iterate for stage in self.stages)):
            gave_up = any(runner.gave_up() for runner in self._remembering)
            is_solved = not gave_up and self.model.wiring.is_fed(self._inputs)
            if all(self._crew.exchange("adopt", is_solved)):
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
        return self._jacobians[x.tobytes()][0]

    def noise(self, x: Vector) -> Matrix:
        """Right after `linearize`. The norm of a row, or of a blend of rows, is its noise."""
        return self._jacobians[x.tobytes()][1]

    def partials(self, x: Vector) -> Partials:
        """Linearize every component at `x`, and remember the totals that follow."""
        with self._running():
            self._return_to(x)
            self.effort.gradients, began = self.effort.gradients + 1, perf_counter()
            partials = linearize(self.leaves, self.results, partial(ask, self._crew))
            for stage in self._iterated:
                stage.newton.offer(partials)
            if self.iterates and not self.holders:
                self._predictor = Predictor(partials, self.variables, self.computed)
            noise = noise_effects(partials, self.computed, self.results, self.states)
            _store(self._jacobians, x.tobytes(), (self._totals(partials), noise))
            self.effort.linearizing += perf_counter() - began
        return partials

    def audit(self) -> None:
        """Right after `partials`: raise `Undeclared` where some are missing."""
        with self._running():
            audit(self.model, self._crew, self._with_partials)

    def export(self) -> tuple[Any, ...]:
        """What a copy of this analysis on another rank needs to go on exactly as this one would."""
        names = (leaf.name for leaf in self.leaves if isinstance(leaf, Differenced))
        codes = self.model.codes.export(self._paths, names)
        warm = self._warm_start, self._warm_point, self._predictor
        return self._values, self._jacobians, warm, codes

    def take_over(self, memory: tuple[Any, ...]) -> None:
        (self._values, self._jacobians, warm, codes), self._at = memory, None
        self._warm_start, self._warm_point, self._predictor = warm
        self.model.codes.take_over(codes)

    def fields(self, x: Vector) -> list[list[Vector]]:
        """Leave the blocks' fields at `x`, and return this rank's share of them."""
        sealed = [r for stage in self.stages for r in stage.runners if r.block]
        if sealed and self._at != x.tobytes():
            with self._running():
                self._return_to(x)
        return [runner.state() for runner in sealed]

    def set_fields(self, fields: list[list[Vector]]) -> None:
        sealed = (r for stage in self.stages for r in stage.runners if r.block)
        for runner, state in zip(sealed, fields):
            runner.restore(state)

    @property
    def _crew(self) -> Ranks:
        return self.model.crew(self.holders)

    def _relay_of(self, stages: list[StageRunner], leaves: Iterable[Leaf] = ()) -> Relay:
        """Where one of these leaves is a run of whole stages, it answers for them."""
        pieces = [Piece(stage.components, stage.holders, stage.run) for stage in stages]
        for leaf in leaves:
            if isinstance(leaf, Differenced) and leaf.black_box and not leaf.is_complex:
                at = [k for k, piece in enumerate(pieces) if piece.components & leaf.components]
                own = pieces[at[0] : at[-1] + 1]
                is_whole = frozenset().union(*(p.components for p in own)) == leaf.components
                if is_whole and len(leaf.holders) < 2:
                    pieces[at[0] : at[-1] + 1] = [
                        Piece(leaf.components, own[0].holders, leaf.solve)
                    ]
        return Relay(self.model.structure, self.model.wiring, pieces)

    def _leaves(self) -> Iterator[Leaf]:
        """Stages under one `approx_totals` are differenced together, at their edge only."""
        for asker, run in groupby(self.stages, lambda s: asker_of(self.model, s.nodes[0])):
            stages = list(run)
            nodes = [node for stage in stages for node in stage.nodes]
            is_one = all(asker_of(self.model, node) is asker for node in nodes)
            if method_of(asker) == "fd" and len(nodes) > 1 and is_one and len(self.holders) < 2:
                members = frozenset().union(*(stage.components for stage in stages))
                run_all = partial(self._relay_of(stages).run, Ranks())
                yield Differenced(BlackBox(self.model, nodes, members, run_all), asker)
            else:
                yield from (leaf for stage in stages for leaf in stage.leaves)

    def _return_to(self, x: Vector) -> None:
        if self._at != x.tobytes() or self._at not in self._values:
            if x.tobytes() in self._values:
                self._warm_start, self._warm_point = self._values[x.tobytes()][1], x.copy()
            self._run(x)
            return
        self.model.values[self.variables] = x
        self.model.values[self.computed] = self.state_at(x)
        self.model.wiring.push(np.r_[self.variables, self.computed])
        last_user = self.model.last_user
        stale = [s for s in self.stages if any(last_user.get(p) is not self for p in s.paths)]
        if self._crew.size > 1:  # Its ranks may differ in what else they have run.
            stale = self.stages if any(self._crew.exchange("stale", bool(stale))) else []
        if stale:
            self._relay_of(stale).run(self._crew)
        self._residuals()
        last_user.update(dict.fromkeys(self._paths, self))

    def _run(self, x: Vector) -> None:
        self.effort.evaluations += 1
        self._at, began = None, perf_counter()
        self.model.last_user.update(dict.fromkeys(self._paths, self))
        if self._predictor and (x != self._warm_point).any():
            start = self._predictor.after(self._warm_start, x - self._warm_point)
            lower, upper = (bound[self.computed] for bound in self.model.structure.bounds)
            start = np.where((lower < start) & (start < upper), start, self._warm_start)
            with suppress(AnalysisFailure), as_failure():
                self._run_from(start, x)
        if self._at is None:
            self._run_from(self._warm_start, x)
        self.effort.successes += 1
        self.effort.evaluating += perf_counter() - began

    def _run_from(self, start: Vector, x: Vector) -> None:
        self.model.values[self.computed] = start
        self.model.values[self.variables] = x
        try:
            self._relay.run(self._crew)
            self._remember(x)
        except BaseException:
            # A diverged solver also spoils outputs that no response needs, and starts from them.
            for runner, state in zip(self._remembering, self._last_good):
                runner.restore(state)
            raise

    def _residuals(self) -> list[Vector]:
        return ask(self._crew, self._handed, lambda leaf: leaf.residuals()) if self._handed else []

    def _remember(self, x: Vector) -> None:
        model = self.model
        results = model.values[self.results]
        if self._handed:
            rows = join((leaf.outputs for leaf in self._handed), int)
            residuals = join(self._residuals())
            results = np.r_[results, residuals[np.isin(rows, self.states)]]
        if not np.isfinite(results).all():
            k = np.flatnonzero(~np.isfinite(results))[0]
            label = model.structure.label(np.r_[self.results, self.states][k])
            raise AnalysisFailure(f"'{label}' is {results[k]}")
        self._frozen.check()
        self._warm_start, self._at = model.values[self.computed], x.tobytes()
        self._warm_point = x.copy()
        self._last_good = [runner.state() for runner in self._remembering]
        model.last_user.update(dict.fromkeys(self._paths, self))
        _store(self._values, self._at, (results, self._warm_start))

    @contextmanager
    def _metered(self) -> Iterator[None]:
        model, meter = self.model, self.model.meter
        if self.holders and model.ranks.rank not in self.holders:
            raise SetupError(f"element '{self.name}' runs only on ranks {sorted(self.holders)}.")
        products, solves = meter.products, meter.linear_solves
        try:
            with self._crew.together() if model.is_spread else nullcontext():
                self._crew.exchange("analysis", None)  # A rank that has failed meanwhile says so.
                yield
        finally:
            self.effort.products += meter.products - products
            self.effort.linear_solves += meter.linear_solves - solves

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with self.model.borrowed(), as_failure(), self._metered():
                yield
        except AnalysisFailure as failure:
            _note(self.effort, failure, may_be_bug=False)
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
                if not self._is_all:
                    name_element(error, self.name)
                raise
            # A copy may take a value that the model never would, and trip any guard.
            tripped = AnalysisFailure(f"{type(error).__name__}: {error}")
            tripped.__cause__ = error
            _note(self.effort, tripped, may_be_bug=True)
            raise tripped from error


def _store(cache: dict, key: bytes, value: object) -> None:
    cache.pop(key, None)
    cache[key] = value
    if len(cache) > _REMEMBERED:
        del cache[next(iter(cache))]


def _note(effort: Effort, failure: AnalysisFailure, may_be_bug: bool) -> None:
    """With the traceback of a `ValueError` or the like, which may be a bug after all."""
    cause, effort.last_failure = failure.__cause__, str(failure)
    if not (cause is None or isinstance(cause, om.AnalysisError | AnalysisFailure)):
        effort.last_failure += f"\n{''.join(format_exception(cause, limit=-3)).rstrip()}"
    effort.failures, effort.may_be_bug = effort.failures + 1, may_be_bug
