"""The one rule for a move after which the model fails."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import TypeVar

from openmdao_atc.errors import AnalysisFailure

Answer = TypeVar("Answer")

# The shares of a move that are tried in turn. The first are almost whole, since a mesher may fail
# at isolated points. The last are short, since the move may have left the model's domain.
_SHARES = (1.0, 0.97, 0.94, 0.3, 0.1)


def retry(
    attempt: Callable[[float], Answer | None], sides: Sequence[float] = (1.0,)
) -> tuple[float, Answer]:
    """The first multiple of a move at which `attempt` has an answer, and that answer.

    `sides` are the multiples that would serve equally well, such as 1 and -1 for a difference.
    An attempt fails by returning None or by raising `AnalysisFailure`. If all do, so does this.
    """
    failure = AnalysisFailure("it fails all around these inputs")
    for share, side in product(_SHARES, sides):
        try:
            if (answer := attempt(share * side)) is not None:
                return share * side, answer
        except AnalysisFailure as error:
            failure = error
    raise failure
