"""What an element has cost so far, and how it last failed."""

from dataclasses import dataclass
from traceback import format_exception

import openmdao.api as om

from openmdao_atc.errors import AnalysisFailure


@dataclass
class Effort:
    evaluations: int = 0
    gradients: int = 0
    #: What those gradients took, where components are matrix-free or sealed.
    products: int = 0
    linear_solves: int = 0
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

    def note(self, failure: AnalysisFailure, may_be_bug: bool) -> None:
        """With the traceback of a `ValueError` or the like, which may be a bug after all."""
        cause, self.last_failure = failure.__cause__, str(failure)
        if not (cause is None or isinstance(cause, om.AnalysisError | AnalysisFailure)):
            self.last_failure += f"\n{''.join(format_exception(cause, limit=-3)).rstrip()}"
        self.failures, self.may_be_bug = self.failures + 1, may_be_bug
