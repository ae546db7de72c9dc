"""The exceptions that cross package edges."""

import errno
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager


class SetupError(ValueError):
    """The model or the options can't be used as given. The message says what to change."""


class LinkError(SetupError):
    """Its message names only links, so a team may pass it on."""


class AnalysisFailure(Exception):
    """An analysis has no answer at this point, though it may have one nearby."""


class ElementFailure(Exception):
    """An element has no answer even after backing off."""

    def __init__(self, element: str, cause: str) -> None:
        super().__init__(element, cause)
        self.element, self.cause = element, cause

    def __str__(self) -> str:
        return f"Element '{self.element}' fails even after backing off: {self.cause}"


class ElementLost(ElementFailure):
    """A private element answers no more, so no other design would help."""


class WorkerDied(RuntimeError):
    """One of the local processes has gone."""


class ForkFailed(WorkerDied):
    """The forked processes can't run the model, though the first one alone may."""


class OutOfRuns(BaseException):
    """An element's budget is spent. No `Exception`, which a solver or a user's code might catch."""

    def __init__(self, element: str) -> None:
        super().__init__(element)
        self.element = element


class Waiting(BaseException):
    """Some teams have yet to answer. No `Exception`, for the same reason."""

    def __init__(self, teams: dict[str, str]) -> None:
        """Per team, what is awaited."""
        super().__init__(teams)
        self.teams = teams

    def __str__(self) -> str:
        each = " ".join(f"Waiting for '{name}': {what}" for name, what in self.teams.items())
        return f"{each} Run this script again once the answers are there."


def disk_failure(error: BaseException) -> str:
    """The system's own words, if this error comes from a disk that takes no more. Else empty."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return str(error.strerror)
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # The primary result code.
    return str(error) if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR) else ""


@contextmanager
def probing() -> Iterator[None]:
    """Turn any error into a failed analysis, since a probe goes where no optimizer would."""
    try:
        yield
    except (AnalysisFailure, ElementFailure, SetupError, WorkerDied):
        raise
    except Exception as error:
        raise AnalysisFailure(f"{type(error).__name__}: {error}") from error
