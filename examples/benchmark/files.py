"""Models from the user's own files."""

import importlib.util
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType

from problems import Case


@dataclass(frozen=True)
class FileCase(Case):
    """A case whose optimum is the value of the variable `objective`."""

    objective: str | None = None


def _load(path: Path, *needed: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_benchmarked_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise SystemExit(f"benchmark: {path} is not a Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if missing := [name for name in needed if not hasattr(module, name)]:
        raise SystemExit(f"benchmark: {path} must define {', '.join(missing)}.")
    return module


def model(path: Path) -> Case:
    file = _load(path, "build", "init", "OBJECTIVE", "OPTIMUM", "SUBSYSTEMS")
    return FileCase(
        path.stem, file.build, file.SUBSYSTEMS, file.OPTIMUM, file.init, objective=file.OBJECTIVE
    )


def family_member(path: Path, elements: int, size: int, seed: int, delay: float) -> Case:
    file = _load(path, "build", "subsystems")
    build = partial(file.build, elements, size, seed, delay)
    return Case(f"{path.stem}_{elements}x{size}", build, file.subsystems(elements), None)


def chain_member(path: Path, phases: int, segments: int) -> Case:
    file = _load(path, "build", "init", "subsystems", "OPTIMUM")
    build, init = partial(file.build, phases, segments), partial(file.init, phases=phases)
    return Case(
        f"{path.stem}_{phases}x{segments}", build, file.subsystems(phases), file.OPTIMUM, init
    )
