"""Run a user's script: all of it, or up to the point where it would optimize."""

import os
import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import openmdao.api as om
from openmdao.recorders.recording_manager import RecordingManager
from openmdao.utils.file_utils import _load_and_exec

from openmdao_atc.errors import SetupError
from openmdao_atc.model.hooks.replacing import replaced


class _Stop(BaseException):
    """Not an `Exception`, which the script might catch."""


def run_script(script: Path, arguments: list[str]) -> None:
    """As `python script` would. It is the module `__main__`, which a process pool needs."""
    sys.argv[:] = [str(script), *arguments]
    sys.path.insert(0, str(script.resolve().parent))
    os.environ["OPENMDAO_SCRIPT_NAME"] = str(script)  # It names the problem, and so its folder.
    runpy.run_path(str(script), run_name="__main__")


@contextmanager
def intercept(script: str, arguments: list[str], name: str | None) -> Iterator[om.Problem]:
    """The first problem that would run a driver, or else the last that was set up.

    Nothing is recorded and outputs go to a temporary folder, so the user's last results stay.
    """
    if not Path(script).is_file():
        raise SetupError(f"the script '{script}' does not exist.")
    found: list[om.Problem] = []
    setup = om.Problem.setup

    def is_wanted(problem: om.Problem) -> bool:
        return name in (None, problem._name) and "/" not in problem._metadata["pathname"]

    def noting_setup(problem: om.Problem, *args: Any, **kwargs: Any) -> om.Problem:
        setup(problem, *args, **kwargs)
        found.extend([problem] if is_wanted(problem) else [])
        return problem

    def stop(problem: om.Problem, *args: Any, **kwargs: Any) -> Any:
        if is_wanted(problem):
            found.append(problem)
            raise _Stop
        problem.final_setup()
        return problem.driver.result

    with (
        TemporaryDirectory() as folder,
        _environment(OPENMDAO_WORKDIR=folder, OPENMDAO_REPORTS="0"),
        replaced(RecordingManager, "append", lambda *_: None),
    ):
        with (
            replaced(om.Problem, "setup", noting_setup),
            replaced(om.Problem, "run_driver", stop),
            suppress(_Stop),
        ):
            _load_and_exec(script, arguments)
        if not found:
            which = f"no problem named '{name}'" if name else "no problem"
            raise SetupError(f"'{script}' sets up {which}. It must call setup on one.")
        yield found[-1]


@contextmanager
def _environment(**values: str) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)
