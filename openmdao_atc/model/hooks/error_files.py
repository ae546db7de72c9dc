"""All external codes write their errors to one file, unless the user has named another."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import openmdao.api as om

from openmdao_atc.model.hooks.replacing import replaced

DEFAULT_ERROR_FILE = "external_code_comp_error.out"
EXTERNAL_CODES = (om.ExternalCodeComp, om.ExternalCodeImplicitComp)


@contextmanager
def own_error_file(problem: om.Problem, rank: int) -> Iterator[None]:
    """Give each further process its own, or a failing code would report another's errors."""
    with ExitStack() as stack:
        for code in problem.model.system_iter(typ=EXTERNAL_CODES) if rank else ():
            if code.stderr == DEFAULT_ERROR_FILE:
                own = DEFAULT_ERROR_FILE.replace(".out", f".{rank}.out")
                stack.enter_context(replaced(code, "stderr", own))
        yield
