"""The `atc` report, among OpenMDAO's own."""

from collections.abc import Iterator
from contextlib import contextmanager

import openmdao.api as om

from openmdao_atc.model.hooks.problems import has_report, register_default_report
from openmdao_atc.reporting.history import History
from openmdao_atc.reporting.trade_off import TradeOff


def register() -> None:
    register_default_report("atc", _write, "Decomposition report for ATC, ALC and NTC runs")


def _write(problem: om.Problem, curve: TradeOff | None = None) -> None:
    history = getattr(problem.driver, "history", None)
    if isinstance(history, History) or curve:
        from openmdao_atc.reporting.page import write_report

        with tolerated("the decomposition report"):
            folder = problem.get_reports_dir(force=True)
            if problem.model.comm.rank == 0:
                write_report(history, folder / "atc_report.html", curve=curve)
                if curve:
                    curve.to_csv(folder / "atc_trade_off.csv")


def report_curve(problem: om.Problem, curve: TradeOff) -> None:
    if has_report(problem, "atc"):
        _write(problem, curve)


@contextmanager
def tolerated(report: str) -> Iterator[None]:
    """A report that can't be written must not cost the result."""
    try:
        yield
    except Exception as error:
        om.issue_warning(
            f"Could not write {report}: {type(error).__name__}: {error}. The result stands.",
            category=om.DriverWarning,
        )
