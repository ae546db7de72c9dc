"""Turn the `subsystems` option into named sets of components."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import TypeAlias

from openmdao_atc.errors import SetupError
from openmdao_atc.model.structure.description import Structure

Subsystems: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str]]


def select(structure: Structure, subsystems: Subsystems) -> dict[str, set[int]]:
    """Element name -> the components that take part in the optimization. It may be empty."""
    if not subsystems:
        raise SetupError(
            "subsystems is empty. List some paths, or pass None to let the driver pick."
        )

    def active(path: str) -> set[int]:
        return set(structure.nodes[path].components & structure.active)

    if isinstance(subsystems, Mapping):
        chosen = {}
        for name, patterns in subsystems.items():
            if not isinstance(name, str) or not name or not patterns:
                raise SetupError(
                    f"subsystems has the entry {name!r}: {patterns!r}. Each key must be an "
                    "element's name, and each value one or more paths."
                )
            chosen[name] = set().union(*map(active, _expand(structure, patterns)))
        return chosen
    chosen = {path: active(path) for path in _expand(structure, subsystems)}
    # A path listed inside another is cut out of it.
    for path in sorted(chosen, key=len, reverse=True):
        for outer in _ancestors(path):
            if outer in chosen:
                chosen[outer] -= active(path)
    return chosen


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, if any is near."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    nearest = get_close_matches(name.lower(), by_lower, n=1)
    nearest = nearest or [c for c in by_lower if c.endswith("." + name.lower().rpartition(".")[2])]
    return f" Did you mean '{by_lower[nearest[0]]}'?" if nearest else ""


def _expand(structure: Structure, patterns: str | Sequence[str]) -> list[str]:
    listed = patterns if isinstance(patterns, list | tuple) else [patterns]
    return list(dict.fromkeys(path for pattern in listed for path in _match(structure, pattern)))


def _match(structure: Structure, pattern: object) -> list[str]:
    if not isinstance(pattern, str):
        raise SetupError(
            f"subsystems holds {pattern!r}, which is not a path. Give paths as strings, and use a "
            "dict of name to paths to put several in one element."
        )
    if pattern and pattern in structure.nodes:
        return [pattern]
    paths = [path for path in structure.nodes if path]
    tops = ", ".join(f"'{child.path}'" for child in structure.root.children[:12])
    if any(character in pattern for character in "*?["):
        matches = [path for path in paths if fnmatchcase(path, pattern)]
        if not matches:
            raise SetupError(
                f"the pattern '{pattern}' in subsystems matches no Group or component. Patterns "
                f"match full paths, which here start with {tops}."
            )
        found = set(matches)
        outermost = [path for path in matches if found.isdisjoint(_ancestors(path))]
        working = [
            p for p in outermost if not structure.active.isdisjoint(structure.nodes[p].components)
        ]
        return working or outermost
    if pattern in structure.variable_names:
        raise SetupError(
            f"subsystems names '{pattern}', which is a variable. Name the Group or component that "
            f"computes or reads it. The model's top level has {tops}."
        )
    if len(names := pattern.replace(",", " ").split()) > 1:
        raise SetupError(f"subsystems holds '{pattern}' as one string. Give a list: {names!r}.")
    advice = suggestion(pattern, paths) or f" Its top level has {tops}."
    raise SetupError(f"subsystems names '{pattern}', which is not in the model.{advice}")


def _ancestors(path: str) -> list[str]:
    parts = path.split(".")
    return [".".join(parts[:depth]) for depth in range(1, len(parts))]
