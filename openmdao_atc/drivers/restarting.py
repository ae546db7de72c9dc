"""The `restart` option through a problem's set-up, where recorders replace their files."""

from os import PathLike
from pathlib import Path

import openmdao.api as om

from openmdao_atc.model.problems import count_as_recorded, unopened_recorders
from openmdao_atc.parallel.ranks import Ranks
from openmdao_atc.reporting import recording, restart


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

    def withdraw(self) -> None:
        """The restart was refused, so a backup is needed only if the file is already gone."""
        if self._backup and not any(recorder.connection for recorder in self._replacers):
            self._backup.unlink()

    def carry_over(self) -> None:
        """Once the recorders have started, the file holds the old rounds again."""
        for recorder in self._replacers if self._backup else ():
            if self._backup and recorder.connection:
                count_as_recorded(recorder, restart.carry_over(self._backup, recorder.connection))
        self._replacers = []
