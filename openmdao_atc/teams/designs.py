"""The designs that a team has answered with, kept on its own side."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np

from openmdao_atc.numerics.arrays import Vector


class Designs:
    """By token, `<run>-<round>`. Each run has a file with a line per round."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._known: dict[str, Vector] = {}

    def store(self, token: str, design: Vector) -> None:
        self._known[token] = design
        # Without the file, a team that is started again has only lost its way so far.
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            with self._file(token).open("a") as file:
                file.write(f"\n{json.dumps([token, design.tolist()])}")

    def find(self, token: str) -> Vector | None:
        if token and token not in self._known and self._file(token).is_file():
            for line in self._file(token).read_text().splitlines():
                with suppress(ValueError):  # A kill may have cut one short.
                    name, values = json.loads(line)
                    self._known[name] = np.array(values, float)
        return self._known.get(token)

    def _file(self, token: str) -> Path:
        return self._folder / f"{token.partition('-')[0]}.jsonl"
