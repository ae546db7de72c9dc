"""The default inner driver."""

from collections.abc import Callable

import numpy as np

from openmdao_atc.elements.components import Shared
from openmdao_atc.elements.optimizer import solve_subproblem
from openmdao_atc.model.hooks.driver import ExtendedScipyDriver
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.sample import Sample


class InnerDriver(ExtendedScipyDriver):
    """Sparse SQP with the element's own curvature. Set `optimizer` to use one of SciPy's instead.

    It asks the element for values directly. Under `run_driver` it also runs the subproblem's model
    at each point, for the recorders. That model finds the analysis in the cache, so the steps are
    the same either way.
    """

    own_optimizer = "sparse_sqp"

    def __init__(self, shared: Shared, design: Callable[[Vector], dict[str, Vector]]) -> None:
        """`design` gives the design variables by name, at a scaled point."""
        super().__init__(
            disp=False, singular_jac_behavior="ignore", invalid_desvar_behavior="ignore"
        )
        self._shared, self._design_at = shared, design
        #: The points that the last solve linearized, and last its solution.
        self.visited: list[Sample] = []
        #: Its constraints' multipliers, which are the next solve's first guess.
        self.multipliers: Vector | None = None

    def run(self) -> bool:
        if not self.is_own:
            return bool(super().run())
        self.result.reset()
        self.fail = not self.solve(shows=True)
        return bool(self.fail)

    def solve(self, shows: bool = False) -> bool:
        """Solve the subproblem that is posed. Returns whether that converged."""
        relaxed = self._shared.relaxed
        request, functions, shown = relaxed.request, relaxed.functions, [b""]

        def show(x: Vector) -> None:
            if shows and shown[0] != x.tobytes():
                shown[0] = x.tobytes()
                self._record_run(self._design_at(x))

        def sample(x: Vector, linearized: bool) -> Sample:
            found = functions.sample(x, linearized)
            show(x)
            return found

        guesses = request.multipliers, self.multipliers, np.zeros(relaxed.soft.size)
        guess = next(known for known in guesses if known is not None)
        solved = solve_subproblem(request, functions.domain, sample, guess)
        self.visited, self.multipliers = solved.visited, solved.multipliers
        show(solved.visited[-1].x)
        self.iter_count += not shows
        return solved.has_converged
