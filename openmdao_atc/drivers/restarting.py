"""The `restart` option through a problem's set-up, where recorders replace their files."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
import openmdao.api as om

from openmdao_atc.decomposition.cut import Cut, make_cut
from openmdao_atc.decomposition.partition import REMAINDER
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.hooks.problems import count_as_recorded, unopened_recorders
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.reporting import recording, restart


@dataclass(frozen=True)
class Restarted:
    """What a driver keeps of a restart, so that its next run doesn't undo this one's work."""

    given: str | PathLike[str]
    #: The recording's `Restart.mark`.
    mark: tuple[int, float]
    #: The model's design before the first restart from it, and after the last run.
    before: Vector
    after: Vector

    def is_superseded(self, restart: "Restart", design: Vector) -> bool:
        """Whether the model's `design` is a later one than the recording's."""
        if restart.given != self.given or np.array_equal(design, self.before):
            return False
        # A recorder on the same path has kept the recording up to date.
        return not (restart.mark != self.mark and np.array_equal(design, self.after))


class Restart:
    """Holds the recording from before a recorder can replace it, until the run takes it."""

    def __init__(self, given: str | PathLike[str], problem: om.Problem, ranks: Ranks) -> None:
        self.given, self._replacers, self._backup, found = given, [], None, None
        with ranks.together():
            if ranks.rank == 0:
                path = restart.locate(Path(given).expanduser(), problem.get_outputs_dir())
                found = recording.read(path, with_checkpoints=True)
                self._replacers = unopened_recorders(problem, path)
                self._backup = restart.back_up(path) if self._replacers else None
            self.recording: recording.Recording = ranks.exchange("restart", found)[0]

    @property
    def mark(self) -> tuple[int, float]:
        """It changes with every round that is recorded. There must be one."""
        return len(self.recording.rounds), self.recording.rounds[-1]["seconds"]

    def wishes(self, structure: Structure) -> dict[str, set[int]]:
        """The recorded elements, and as one more, whatever was in none of them."""
        index = {path: k for k, own in enumerate(structure.components) for path in own.paths}
        found = {n: {index[p] for p in own if p in index} for n, own in self._elements().items()}
        return found | {"": set(structure.active).difference(*found.values())}

    def keep_to_recorded(self, picked: Cut, structure: Structure, relaxes_coupling: bool) -> Cut:
        """Another release may have picked another cut of this model. The run keeps to it."""
        recorded = self._elements()
        members = {name: own for name, own in self.wishes(structure).items() if name}
        is_known = all(path in structure.nodes for own in recorded.values() for path in own)
        if not is_known or members == picked.partition.members:
            return picked
        cut, last = make_cut(structure, recorded, relaxes_coupling), list(recorded)[-1]
        remainder = last if last.rstrip("_") == REMAINDER else None
        return replace(cut, partition=replace(cut.partition, remainder=remainder))

    def withdraw(self) -> None:
        """The restart was refused, so a backup is needed only if the file is already gone."""
        if self._backup and not any(recorder.connection for recorder in self._replacers):
            self._backup.unlink()

    def carry_over(self, fits: bool) -> None:
        """Once the recorders have started, the file holds the old rounds again, if it `fits`."""
        for recorder in self._replacers if fits else ():
            if self._backup and recorder.connection:
                count_as_recorded(recorder, restart.carry_over(self._backup, recorder.connection))
        self._replacers = []

    def _elements(self) -> dict[str, list[str]]:
        identity = self.recording.outline["identity"]
        elements: dict[str, list[str]] = {name: [] for name in identity["elements"]}
        for path, _, name in (line.partition(" in ") for line in identity["components"]):
            elements[name].append(path)
        return elements
