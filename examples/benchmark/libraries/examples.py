"""Examples that the libraries install, each stopped just before it would run."""

import runpy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import MagicMock, patch

import openmdao.api as om
from openmdao.core.driver import Driver

from .fan import fan
from .flexible_wing import flexible_wing


class _Reached(BaseException):
    """Not an `Exception`, which the example might catch."""


@dataclass(frozen=True)
class Example:
    package: str
    name: str
    #: Sets a problem up, gives it its start, and runs it.
    script: Callable[[], Any]
    #: Makes an optimization of an example that is only an analysis.
    pose: Callable[[om.Group], None] | None = None
    is_sparse: bool = False

    def problem(self, driver: Driver) -> om.Problem:
        """Set up and at its start."""
        found: list[om.Problem] = []
        setup = om.Problem.setup

        def setting_up(prob: om.Problem, *args: Any, **kwargs: Any) -> om.Problem:
            if not found:
                found.append(prob)
                prob.driver = driver
                if self.pose:
                    self.pose(prob.model)
            return setup(prob, *args, **kwargs | {"check": False})

        def stop(*_: Any, **__: Any) -> None:
            raise _Reached

        stops = {"run_driver": stop, **({"run_model": stop} if self.pose else {})}
        with (
            patch.multiple(om.Problem, setup=setting_up, **stops),
            patch.object(om, "pyOptSparseDriver", _Placeholder),
            suppress(_Reached),
        ):
            self.script()
        found[0].set_solver_print(-1)
        return found[0]


class _Placeholder(om.ScipyOptimizeDriver):
    """Takes the settings of a pyOptSparseDriver that is about to be replaced."""

    def __init__(self, **_: Any) -> None:
        super().__init__()
        self.options = MagicMock()


def _call(path: str, **arguments: Any) -> Callable[[], Any]:
    def script() -> None:
        module, _, function = path.rpartition(".")
        prob = getattr(import_module(module), function)(**arguments)
        prob.run_driver()

    return script


def _of_wisdem(script: str) -> Callable[[], Any]:
    def run() -> None:
        spec = find_spec("wisdem")
        assert spec
        assert spec.origin
        runpy.run_path(str(Path(spec.origin).parents[1] / "examples" / script))

    return run


def _size_caravan(model: om.Group) -> None:
    model.add_design_var("ac|geom|wing|S_ref", lower=15.0, upper=40.0, ref=25.0)
    model.add_design_var("ac|propulsion|engine|rating", lower=500.0, upper=1200.0, ref=700.0)
    model.add_constraint("rotate.range_final", upper=650.0, units="m", ref=650.0)
    model.add_constraint("climb.throttle", upper=1.05)
    model.add_objective("descent.fuel_used_final", ref=200.0)


def _fly_airliner(model: om.Group) -> None:
    model.add_design_var("cruise|h0", lower=25e3, upper=37e3, units="ft", ref=3e4)
    model.add_design_var("ac|geom|wing|S_ref", lower=100.0, upper=160.0, ref=120.0)
    model.add_constraint("climb.throttle", upper=1.0)
    model.add_objective("loiter.fuel_used_final", ref=1e4)


def _fly_aviary() -> None:
    import aviary.api as av
    from aviary.models.missions.energy_state_default import phase_info

    prob = av.AviaryProblem(verbosity=0)
    prob.load_inputs(
        "models/aircraft/advanced_single_aisle/advanced_single_aisle_FLOPS.csv", phase_info
    )
    prob.check_and_preprocess_inputs()
    prob.build_model()
    prob.add_driver("SLSQP")
    prob.add_design_variables()
    prob.add_objective()
    prob.setup()
    prob.run_driver()


_DYMOS = "dymos.examples"
EXAMPLES = [
    Example(
        "dymos",
        "Van der Pol oscillator",
        _call(f"{_DYMOS}.vanderpol.vanderpol_dymos.vanderpol", num_segments=20),
        is_sparse=True,
    ),
    Example(
        "dymos",
        "two-burn orbit raise",
        _call(
            f"{_DYMOS}.finite_burn_orbit_raise.finite_burn_orbit_raise_problem."
            "two_burn_orbit_raise_problem",
            optimizer="SLSQP",
            connected=False,
        ),
        is_sparse=True,
    ),
    Example("mphys", "flexible wing at two points", flexible_wing),
    Example("om-pycycle", "ducted fan at three points", fan),
    Example(
        "openconcept",
        "Caravan, sized",
        _call("openconcept.examples.Caravan.run_caravan_analysis"),
        _size_caravan,
    ),
    Example(
        "openconcept",
        "737 with reserves",
        _call("openconcept.examples.B738.run_738_analysis"),
        _fly_airliner,
    ),
    Example("wisdem", "monopile", _of_wisdem("05_tower_monopile/monopile_direct.py")),
    Example("wisdem", "geared drivetrain", _of_wisdem("06_drivetrain/drivetrain_geared.py")),
    Example("wisdem", "direct drivetrain", _of_wisdem("06_drivetrain/drivetrain_direct.py")),
    Example("aviary", "single-aisle airliner", _fly_aviary, is_sparse=True),
]
