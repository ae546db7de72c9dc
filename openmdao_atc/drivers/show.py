"""`openmdao atc_show`: a script's partition, without optimizing."""

import sys
from argparse import ArgumentParser, Namespace

import openmdao.api as om

from openmdao_atc.drivers.atc import ATCDriver
from openmdao_atc.drivers.base import CoordinationDriver
from openmdao_atc.errors import SetupError
from openmdao_atc.model.hooks.scripts import intercept
from openmdao_atc.reporting import progress
from openmdao_atc.reporting.commands import Command, add_page_options, announce


def show_command() -> Command:
    def declare(parser: ArgumentParser) -> None:
        parser.add_argument("file", help="A script that sets up a problem.")
        parser.add_argument("--problem", help="The problem's name, if the script has several.")
        add_page_options(parser, "atc_n2.html")

    def execute(options: Namespace, user_arguments: list[str]) -> None:
        try:
            with intercept(options.file, user_arguments, options.problem) as problem:
                _show(problem, options)
        except SetupError as error:
            sys.exit(" ".join([f"atc_show: {error}", *getattr(error, "__notes__", [])]))
        announce(options)

    return declare, execute, "Show how a script's model is decomposed, without optimizing."


def _show(problem: om.Problem, options: Namespace) -> None:
    if not isinstance(problem.driver, CoordinationDriver):
        print(f"The script uses {type(problem.driver).__name__}. ATCDriver() would pick this cut.")
        problem.driver = ATCDriver()
    driver = problem.driver
    driver.options["restart"] = None
    problem.final_setup()
    plan = driver._current_plan()
    print(progress.heading(driver._kind, plan, driver._choose_method(plan).name))
    print(*progress.partition_lines(plan, listed=None), *progress.link_lines(plan), sep="\n")
    options.outfile.parent.mkdir(parents=True, exist_ok=True)
    om.n2(driver.coordination, outfile=str(options.outfile.resolve()), show_browser=False)
