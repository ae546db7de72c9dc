"""The `atc` report, among OpenMDAO's own."""

import openmdao.api as om

from openmdao_atc.model.problems import register_default_report
from openmdao_atc.reporting.history import History


def register() -> None:
    register_default_report("atc", _write, "Decomposition report for ATC, ALC and NTC runs")


def _write(problem: om.Problem) -> None:
    history = getattr(problem.driver, "history", None)
    if isinstance(history, History):
        from openmdao_atc.reporting.page import write_report

        folder = problem.get_reports_dir(force=True)
        if problem.model.comm.rank == 0:
            write_report(history, folder / "atc_report.html")
