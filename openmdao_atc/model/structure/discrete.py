"""Discrete design variables, each of whose entries holds a place in its list."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from openmdao_atc.model.structure.choices import Choice
from openmdao_atc.model.structure.inventory import Inventory
from openmdao_atc.numerics.arrays import Indices, Vector


class DiscreteDesign:
    def __init__(self, inventory: Inventory, entries: dict[str, Indices]) -> None:
        self._inventory, self._entries = inventory, entries
        self._source_of = {int(k): source for source, own in entries.items() for k in own}
        self._first = min(self._source_of, default=np.inf)
        self._choices: dict[int, Choice] = {}

    def know(self, choices: Sequence[Choice]) -> None:
        self._choices = {choice.entry: choice for choice in choices if choice.is_discrete}

    def read(self) -> tuple[Indices, Vector]:
        """This rank's entries, at the options that are nearest to the model's values."""
        places = {}
        for entry, choice in self._choices.items():
            source = self._source_of[entry]
            if (value := self._inventory.discrete_value(source)) is not None:
                if isinstance(value, np.ndarray):
                    value = value.flat[entry - self._entries[source][0]]
                places[entry] = choice.place_of(value)
        return np.array(list(places), int), np.array(list(places.values()), float)

    def write(self, entries: Indices, values: Vector) -> None:
        """Give the model the options that these entries stand for."""
        for entry in entries[entries >= self._first].tolist():
            if not (choice := self._choices.get(entry)):
                continue
            source = self._source_of[entry]
            owner, _, name = source.rpartition(".")
            if system := self._inventory.systems.get(owner):
                option: Any = choice.options[
                    int(np.clip(round(values[entry]), 0, choice.values[-1]))
                ]
                if isinstance(old := system._discrete_outputs[name], np.ndarray):
                    whole = old.astype(object if old.dtype.kind == "U" else old.dtype)
                    whole.flat[entry - self._entries[source][0]], option = option, whole
                system._discrete_outputs[name] = option
