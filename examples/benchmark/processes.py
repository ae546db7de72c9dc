"""Give each measurement a process of its own, or MPI ranks of its own."""

import importlib.util
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import TypeVar

from .measure import Job, Measurement

T = TypeVar("T")


def quietly(work: Callable[[], T]) -> T:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(StringIO()):
        return work()


def isolated(work: Callable[[], T], fork: bool = False) -> T:
    """Do the work in a new interpreter. A fork starts sooner, but distorts time and memory."""
    context = multiprocessing.get_context("fork" if fork and sys.platform == "linux" else "spawn")
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(quietly, work).result()


class OutOfTime(BaseException):
    """Not an `Exception`, which a solver might catch."""


@contextmanager
def limited(cpu_seconds: float) -> Iterator[None]:
    """Raise `OutOfTime` after that long. Windows has no such timer, and no limit."""

    def stop(*_: object) -> None:
        raise OutOfTime

    if not hasattr(signal, "setitimer"):
        yield
        return
    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, cpu_seconds, 0.1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def find_mpiexec() -> str | None:
    if importlib.util.find_spec("mpi4py") is None:
        return None
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


def on_ranks(mpiexec: str, job: Job, ranks: int, spread: bool = False) -> Measurement:
    """With `spread`, OpenMDAO lays the model out over the ranks, which needs PETSc."""
    launcher = [mpiexec, "-launcher", "fork", "-hosts", "127.0.0.1", "-n", str(ranks)]
    paths = [str(Path(__file__).parents[1]), *filter(None, sys.path)]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "job.pickle")
        file.write_bytes(pickle.dumps(job))
        done = subprocess.run(
            [*launcher, sys.executable, "-m", "mpi4py", "-m", "benchmark.rank", str(file)],
            cwd=folder,
            env=os.environ
            | {"PYTHONPATH": os.pathsep.join(paths), "OPENMDAO_USE_MPI": str(int(spread))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            print(done.stderr, file=sys.stderr)
            return Measurement(f"mpiexec exited with {done.returncode}")
        return pickle.loads(file.read_bytes())
