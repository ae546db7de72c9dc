"""The section on other tools."""

from collections.abc import Iterator
from importlib.metadata import version
from importlib.util import find_spec

from ..settings import Settings
from ..tables import Comparison, results, show, table
from .search import ACCURATE, PATIENCE, SECONDS, best
from .splits import GEOMETRIC, SELLAR

# alcoord asks for NumPy 1 and DMDO for NumPy 2, so no one extra can name both.
_INSTALL = 'pip install ".[benchmark]"'
_TOOLS = {"alcoord": f"{_INSTALL} && pip install --no-deps alcoord", "DMDO": _INSTALL}

_COLUMNS = (
    *("problem", "tool", "status", "rounds", "evaluations", "gradients", "time (s)"),
    *("peak (MiB)", "error", "violation", "best setting", "settings tried"),
)
_NOTE = f"""\
- For both tools, an evaluation is one element's function at a new point, and the figure is the mean
  over the elements. Repeated points are free for them, but not for our drivers or for SLSQP.
- alcoord leaves the subproblems to its user, so it gets SLSQP with exact derivatives, and a
  gradient is one element's Jacobian at a new point. DMDO takes no derivatives, so its evaluations
  include the finite differences of its SLSQP.
- A round is an outer iteration. Both tools call plain Python functions, without OpenMDAO's
  overhead. Sellar's objective and constraints are placed in its two disciplines.
- The best setting has the fewest calls with error and violation under {ACCURATE:g}, or failing that
  the most accurate answer. Each setting gets {SECONDS:g} CPU s, or {PATIENCE} times what an
  accurate one took."""


def is_installed(tool: str) -> bool:
    """alcoord is installed without its dependencies, but imports Pyomo."""
    return bool(find_spec(tool) and (tool != "alcoord" or find_spec("pyomo")))


def skipped(tool: str) -> str:
    return f"Skipped {tool}: it is not installed. Run `{_TOOLS[tool]}`."


def report(settings: Settings) -> Iterator[str]:
    tools = [tool for tool in _TOOLS if is_installed(tool)]
    yield from (skipped(tool) for tool in _TOOLS if tool not in tools)
    if not tools:
        return
    splits = [SELLAR] if settings.quick else [SELLAR, GEOMETRIC]
    yield results(Comparison(split.source(), settings.compare(split.source)) for split in splits)
    rows = []
    for split in splits:
        for tool in tools:
            trial, tried = best(f"{__package__}.with_{tool.lower()}", split, settings.quick)
            row = [
                split.source().name,
                f"{tool} {version(tool)}",
                trial.status,
                show(trial.rounds, ".0f"),
                show(trial.evaluations, ".1f"),
                show(trial.gradients, ".1f"),
                show(trial.seconds, ".3f"),
                show(trial.peak, ".0f"),
                show(trial.error, ".1e"),
                show(trial.violation, ".1e"),
                ", ".join(f"{name}={value}" for name, value in trial.setting.items()),
                str(tried),
            ]
            rows.append(row)
    yield table(_COLUMNS, rows)
    yield _NOTE
