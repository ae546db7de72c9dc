"""The designs that a team has answered with, kept on its own side."""

import json
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from openmdao_atc.errors import LinkError
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.numerics.arrays import Indices, Vector, distinct

#: Each variable's flat values by its name. Format 3 has one list, in the order of the entries.
_Stored: TypeAlias = dict[str, list[float]] | list[float]


class Designs:
    """By token, `<run>-<round>`. Each run has a file with a line per round."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._known: dict[str, _Stored] = {}

    def store(self, token: str, structure: Structure, entries: Indices, values: Vector) -> None:
        """Keep the variables that have these entries. Raises `LinkError` if the file fails."""
        self.amend(token, structure, entries, values)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with self._file(token).open("a") as file:
                file.write(f"\n{json.dumps([token, self._known[token]])}")
        except OSError as error:
            raise LinkError(
                f"its design can't be stored in {self._folder}: {error.strerror}. Make room there, "
                "or make that folder writable."
            ) from error

    def amend(self, token: str, structure: Structure, entries: Indices, values: Vector) -> None:
        """The same, but only for as long as this process lives."""
        variables = _variables(structure, entries)
        self._known[token] = {name: values[own].tolist() for name, own in variables.items()}

    def recall(self, token: str, structure: Structure, entries: Indices, values: Vector) -> bool:
        """Set those entries that the stored design still fits. False if it doesn't fit wholly."""
        if not self.has(token):
            raise LinkError(
                f"its design {token} is not in {self._folder}. Put that folder back as it was, or "
                "begin anew with a new PrivateElement and no restart."
            )
        stored = self._known[token]
        recalled = values.copy()
        if isinstance(stored, list):
            if fits := len(stored) == entries.size:
                recalled[entries] = stored
        else:
            variables = _variables(structure, entries)
            same = [
                name for name, own in variables.items() if len(stored.get(name, ())) == own.size
            ]
            for name in same:
                recalled[variables[name]] = stored[name]
            fits = len(same) == len(variables) == len(stored)
        # A constant input may have been set anew since.
        moving = entries[structure.moves[entries]]
        values[moving] = recalled[moving]
        return fits

    def has(self, token: str) -> bool:
        if token not in self._known:
            with suppress(OSError):
                for line in self._file(token).read_bytes().splitlines():
                    with suppress(ValueError, TypeError):  # A kill may have cut one short.
                        name, values = json.loads(line)
                        self._known[name] = values
        return token in self._known

    def _file(self, token: str) -> Path:
        return self._folder / f"{token.partition('-')[0]}.jsonl"


def _variables(structure: Structure, entries: Indices) -> dict[str, Indices]:
    """All the entries of the variables that have some of these."""
    variables = (structure.variables[k] for k in distinct(structure.variable_of[entries]))
    return {variable.name: np.array(variable.entries) for variable in variables}
