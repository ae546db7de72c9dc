"""The options that all three drivers have."""

from collections.abc import Collection, Mapping
from numbers import Integral, Real
from os import PathLike
from typing import Any

from openmdao.utils.options_dictionary import OptionsDictionary

from openmdao_atc.decomposition.selection import suggestion
from openmdao_atc.errors import SetupError
from openmdao_atc.methods import _BY_NAME, Method
from openmdao_atc.model.structure.targets import read_targets


def declare_shared_options(options: OptionsDictionary) -> None:
    options.declare(
        "subsystems",
        None,
        types=(str, list, tuple, dict),
        allow_none=True,
        desc="The cut. `None`: the driver picks. A list of paths or globs: one element per match. "
        "A dict of name to paths: one element per key, and a path under several keys is "
        "replicated. What is left over becomes one more element, named `system`.",
    )
    options.declare(
        "method",
        "auto",
        check_valid=_check_method,
        desc="A method's name, or a method object with its own parameters and schedule. `'auto'` "
        "is `'second_order'`, or `'autonomous'` with a gradient-free subdriver or a "
        "`PrivateElement`.",
    )
    options.declare(
        "tol",
        1e-6,
        check_valid=_check_tol,
        desc="Tolerance on scaled inconsistency and constraint violation.",
    )
    options.declare("maxiter", 1000, types=Integral, lower=1, desc="The most rounds.")
    options.declare(
        "max_evaluations",
        None,
        check_valid=_check_budget,
        desc="The most runs of any one component, with those for differences and for the check. A "
        "number, or a dict of element name to number.",
    )
    options.declare(
        "choices",
        None,
        check_valid=_check_choices,
        recordable=False,
        desc="A dict of design variable to its allowed values, which hold for each entry of an "
        "array. An integer discrete variable with both bounds needs no entry.",
    )
    options.declare(
        "targets",
        None,
        check_valid=lambda _, value: read_targets(value),
        recordable=False,
        desc="A dict of variable to `value` or `(value, tolerance)`, in its units. Each "
        "`((response - value) / tolerance)**2` is added to the objective. The default tolerance is "
        "`abs(value)`.",
    )
    options.declare(
        "subdriver",
        None,
        check_valid=_check_subdriver,
        recordable=False,
        desc="A function that returns a new OpenMDAO driver for an element, or a dict of element "
        "name to such a function. `None`, or an element left out of the dict, means the built-in "
        "sparse SQP.",
    )
    options.declare(
        "normalize",
        True,
        types=bool,
        desc="Scale links and the objective automatically. `False` keeps a paper's raw numbers.",
    )
    options.declare(
        "disp", True, types=bool, desc="Print the partition, a line per round, and the verdict."
    )
    options.declare(
        "run_parallel",
        False,
        types=bool,
        desc="Share a serial model's elements among the ranks that `mpiexec` started. Needs the "
        "`mpi` extra. A model that OpenMDAO spreads over ranks needs no option.",
    )
    options.declare(
        "workers",
        1,
        types=Integral,
        lower=1,
        desc="Share the elements among so many local processes. It needs no MPI.",
    )
    options.declare(
        "restart",
        None,
        types=(str, PathLike),
        allow_none=True,
        recordable=False,
        desc="The path of a driver's recording. The run goes on from its last whole round.",
    )
    options.declare(
        "warm_start",
        False,
        types=bool,
        desc="Begin at the model's present design with the multipliers, Hessians and scales of "
        "this driver's last run, if that succeeded.",
    )


def budgets(given: int | Mapping[str, int] | None, names: list[str]) -> dict[str, int]:
    """`max_evaluations`, by element."""
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name in (name for name in by_name if name not in names):
        raise SetupError(
            f"max_evaluations names {name!r}, which is not an element."
            f"{suggestion(str(name), names)} The elements are {', '.join(map(repr, names))}."
        )
    return {name: int(most) for name, most in by_name.items() if most is not None}


def _check_budget(name: str, value: Any) -> None:
    for most in value.values() if isinstance(value, Mapping) else [value]:
        if most is not None and (
            isinstance(most, bool) or not isinstance(most, Integral) or most < 1
        ):
            raise ValueError(f"Option '{name}' holds {most!r}, but needs a positive whole number.")


def _check_choices(name: str, value: Any) -> None:
    if not (value is None or isinstance(value, Mapping)):
        raise TypeError(f"Option '{name}' must be a dict like {{'plies': range(4, 33)}}.")
    for variable, options in (value or {}).items():
        is_list = isinstance(options, Collection) and not isinstance(options, str | bytes | Mapping)
        if not (isinstance(variable, str) and is_list and getattr(options, "ndim", 1) == 1):
            raise TypeError(
                f"Option '{name}' gives {variable!r} the value {options!r}, but needs a design "
                "variable's name and a flat list."
            )
        if not len(options):
            raise ValueError(f"Option '{name}' gives '{variable}' an empty list. Add a value.")


def _check_method(name: str, value: Any) -> None:
    known = ["auto", *_BY_NAME]
    if not isinstance(value, Method) and not (isinstance(value, str) and value in known):
        raise ValueError(
            f"Option '{name}' is {value!r}, which is not a method.{suggestion(str(value), known)} "
            f"Use one of {', '.join(map(repr, known))}, or an instance of a class from "
            "openmdao_atc.methods."
        )


def _check_tol(name: str, value: Any) -> None:
    if isinstance(value, str):
        raise ValueError(
            f"Option '{name}' is the text {value!r}, but must be a positive number, like 1e-6. "
            "Convert it with float()."
        )
    if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"Option '{name}' is {value!r}, but must be a positive number, like 1e-6.")


def _check_subdriver(name: str, value: Any) -> None:
    for factory in value.values() if isinstance(value, Mapping) else [value]:
        if factory is not None and not callable(factory):
            raise TypeError(
                f"Option '{name}' holds a {type(factory).__name__}, but each element needs a "
                "driver of its own. Pass a function that returns one, such as "
                "`lambda: om.ScipyOptimizeDriver(optimizer='SLSQP')`."
            )
