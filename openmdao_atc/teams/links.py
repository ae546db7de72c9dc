"""The inputs and outputs that a team shows, and where they lie in its model."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.elements.genetic import integers_of
from openmdao_atc.errors import LinkError
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.hooks.driver import targets_of
from openmdao_atc.model.hooks.problems import without_driver
from openmdao_atc.model.structure.description import Exposure
from openmdao_atc.numerics.arrays import Indices, Vector, join


def require_names(problem: Any, inputs: Any, outputs: Any) -> None:
    if not isinstance(problem, om.Problem):
        raise TypeError(f"problem must be an openmdao Problem, but is a {type(problem).__name__}.")
    for kind, names in (("inputs", inputs), ("outputs", outputs)):
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise TypeError(f"{kind} must be a list of variables' names, but is {names!r}.")
    names = [*inputs, *outputs]
    for name in (name for name in names if names.count(name) > 1):
        raise LinkError(f"'{name}' is listed twice among the inputs and outputs. Keep one.")


def require_folder(caller: str, folder: Any) -> Path:
    """Its full path, since a team's model may change the working folder."""
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise TypeError(
            f"{caller}: folder is {folder!r}, but must be a path like 'exchange/motor'."
        )
    if (path := Path(folder).expanduser().resolve()).exists() and not path.is_dir():
        raise ValueError(f"{caller}: '{folder}' is a file. Name a folder for the exchange.")
    return path


class Links:
    def __init__(self, problem: om.Problem, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self._problem = problem
        with without_driver(problem):
            self._metadata = problem.model.get_io_metadata(
                "output", ["units", "shape", "size", "tags"], return_rel_names=False
            )
        self.inputs = {name: self._source(name) for name in inputs}
        self.outputs = {name: self._source(name) for name in outputs}
        for name, path in self.inputs.items():
            if "openmdao:allow_desvar" not in self._metadata[path]["tags"]:
                raise LinkError(f"the team's model computes '{name}'. List it under outputs.")
        paths = [*self.inputs.values(), *self.outputs.values()]
        for name, path in (self.inputs | self.outputs).items():
            if paths.count(path) > 1:
                raise LinkError(f"'{name}' is listed twice, under two names. Keep one.")
        self.input_size = sum(self._metadata[path]["size"] for path in self.inputs.values())

    def model(self, lower: Vector, upper: Vector) -> Model:
        """In which the inputs may move within these bounds."""
        exposure, driver = Exposure(self.inputs, self.outputs, lower, upper), self._problem.driver
        lists, targets = dict(driver.options.items()).get("choices"), targets_of(driver)
        with without_driver(self._problem):
            model = Model(self._problem, None, exposure, lists, targets)
            own = model.structure.design.entries[: model.inventory.design_size]
            if lists := integers_of(driver, model.structure, own.tolist()):
                return Model(self._problem, None, exposure, lists, targets)
            return model

    def entries(self, model: Model) -> Indices:
        paths = (self.inputs | self.outputs).values()
        return join((model.wiring.output_entries[path] for path in paths), int)

    def describe(self, model: Model, own: Indices) -> dict[str, list[dict[str, Any]]]:
        """`own` are the entries of the team's own design variables."""

        def port(name: str, path: str) -> dict[str, Any]:
            entries, meta = model.wiring.output_entries[path], self._metadata[path]
            found = {"name": name, "shape": list(meta["shape"]), "units": meta["units"]}
            found["value"] = model.values[entries]
            if (moves := np.isin(entries, own)).any():
                lower, upper = (np.where(moves, b[entries], np.inf) for b in model.structure.bounds)
                found |= {"moves": 1 * moves, "lower": lower, "upper": upper}
            return found

        sides = {"inputs": self.inputs, "outputs": self.outputs}
        return {side: [port(*pair) for pair in ports.items()] for side, ports in sides.items()}

    def _source(self, name: str) -> str:
        try:
            path = str(self._problem.model.get_source(name))
        except (KeyError, RuntimeError):
            raise LinkError(f"the team's model has no variable '{name}'.") from None
        if "size" not in self._metadata.get(path, {}) or self._metadata[path].get("discrete"):
            raise LinkError(f"'{name}' is discrete, and a team's links must be continuous.")
        return path
