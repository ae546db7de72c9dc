"""A discrete output may cross the cut for as long as it keeps its value."""

import pickle
from collections.abc import Mapping, Set

from openmdao_atc.errors import SetupError
from openmdao_atc.model.execution.view import Model


class Frozen:
    def __init__(self, model: Model, members: Set[int], links: Mapping[str, tuple[int, int]]):
        """`links` has, per output that crosses, the components that compute it and read it."""
        self._systems, components = model.wiring.systems, model.structure.components
        self._advice = {
            path: f"Put '{components[writer].path}' and '{components[reader].path}' in one element."
            for path, (writer, reader) in links.items()
            if writer in members
        }
        self._first: dict[str, bytes] = {}

    def reset(self) -> None:
        self._first.clear()

    def check(self) -> None:
        """Right after the outputs were computed."""
        for path, advice in self._advice.items():
            owner, _, name = path.rpartition(".")
            if owner not in self._systems:
                continue
            try:
                # A copy, since an object may be changed in place.
                now = pickle.dumps(self._systems[owner]._discrete_outputs[name])
            except Exception:
                raise _refusal(path, "may change", advice) from None
            if self._first.setdefault(path, now) != now:
                raise _refusal(path, "changes", advice)


def _refusal(path: str, verb: str, advice: str) -> SetupError:
    return SetupError(
        f"the discrete variable '{path}' {verb} with the design and crosses the cut, but only "
        f"continuous values can be coordinated. {advice}"
    )
