"""A dymos problem: size the motor of an electric shuttle and drive it over a hill."""

from typing import Any

import numpy as np
import openmdao.api as om

from .case import Case

_GRAVITY = 9.80665  # m/s**2
_EMPTY_MASS = 1000.0  # kg
_DRAG = 0.9  # N / (m/s)**2
_THRUST_PER_MASS = 15.0  # N of rated force per kg of motor
_HEAT_PER_MASS = 100.0  # W lost per kg of motor at the rated force
_TIME_PRICE = 8000.0  # J that one second is worth

# Phase -> (grade, position at its end in m).
_LEGS = {"climb": (0.06, 200.0), "crest": (0.0, 400.0), "descent": (-0.04, 600.0)}
_SPEED_LIMIT = 16.0  # m/s
# State -> (units, typical size).
_STATES = {"x": ("m", 100.0), "v": ("m/s", 10.0), "loss": ("J", 1e5)}


class ShuttleODE(om.ExplicitComponent):
    """Motion along a slope, and the energy lost to drag and to heat in the motor."""

    def initialize(self) -> None:
        self.options.declare("num_nodes", types=int)
        self.options.declare("grade", types=float, desc="Sine of the slope.")

    def setup(self) -> None:
        n = self.options["num_nodes"]
        self.add_input("v", shape=n, units="m/s")
        self.add_input("throttle", shape=n)
        self.add_input("motor_mass", shape=n, units="kg")
        self.add_output("x_rate", shape=n, units="m/s")
        self.add_output("v_rate", shape=n, units="m/s**2")
        self.add_output("loss_rate", shape=n, units="W")

        nodes = np.arange(n)
        self.declare_partials("x_rate", "v", rows=nodes, cols=nodes, val=1.0)
        self.declare_partials(["v_rate", "loss_rate"], "*", rows=nodes, cols=nodes)

    def compute(self, inputs: Any, outputs: Any) -> None:
        v, u, m = inputs["v"], inputs["throttle"], inputs["motor_mass"]
        force = _THRUST_PER_MASS * m * u - _DRAG * v**2
        outputs["x_rate"] = v
        outputs["v_rate"] = force / (_EMPTY_MASS + m) - _GRAVITY * self.options["grade"]
        outputs["loss_rate"] = _HEAT_PER_MASS * m * (0.1 + u**2) + _DRAG * v**3

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        v, u, m = inputs["v"], inputs["throttle"], inputs["motor_mass"]
        mass = _EMPTY_MASS + m
        force = _THRUST_PER_MASS * m * u - _DRAG * v**2
        partials["v_rate", "v"] = -2 * _DRAG * v / mass
        partials["v_rate", "throttle"] = _THRUST_PER_MASS * m / mass
        partials["v_rate", "motor_mass"] = _THRUST_PER_MASS * u / mass - force / mass**2
        partials["loss_rate", "v"] = 3 * _DRAG * v**2
        partials["loss_rate", "throttle"] = 2 * _HEAT_PER_MASS * m * u
        partials["loss_rate", "motor_mass"] = _HEAT_PER_MASS * (0.1 + u**2)


def _build() -> om.Problem:
    import dymos as dm

    prob = om.Problem(reports=False)
    traj = prob.model.add_subsystem("traj", dm.Trajectory())
    first, *_, last = _LEGS

    for name, (grade, _) in _LEGS.items():
        phase = dm.Phase(
            ode_class=ShuttleODE,
            ode_init_kwargs={"grade": grade},
            transcription=dm.Radau(num_segments=2, order=3),
        )
        traj.add_phase(name, phase)
        phase.set_time_options(
            units="s",
            fix_initial=name == first,
            initial_ref=None if name == first else 10.0,
            duration_bounds=(5.0, 60.0),
            duration_ref=10.0,
        )
        for state, (units, ref) in _STATES.items():
            phase.add_state(
                state,
                rate_source=f"{state}_rate",
                units=units,
                ref=ref,
                defect_ref=ref,
                fix_initial=name == first,
                fix_final=state == "x" or (state == "v" and name == last),
                upper=_SPEED_LIMIT if state == "v" else None,
            )
        phase.add_parameter("motor_mass", units="kg")
        phase.add_control("throttle", control_type="polynomial", order=2, lower=-1.0, upper=1.0)
        if name == last:
            phase.add_calc_expr(
                f"cost = loss + {_TIME_PRICE} * time",
                cost={"units": "J"},
                loss={"units": "J"},
                time={"units": "s"},
            )
            phase.add_objective("cost", loc="final", ref=1e5)

    traj.add_parameter(
        "motor_mass", val=150.0, units="kg", opt=True, lower=50.0, upper=500.0, ref=100.0
    )
    traj.link_phases(list(_LEGS), ["time"], ref=10.0)
    for state, (_, ref) in _STATES.items():
        traj.link_phases(list(_LEGS), [state], ref=ref)
    return prob


def _initialize(prob: om.Problem) -> None:
    speeds, start = [0.0, 12.0, 12.0, 0.0], 0.0
    for i, (name, (_, end)) in enumerate(_LEGS.items()):
        phase = getattr(prob.model.traj.phases, name)
        phase.set_time_val(initial=20.0 * i, duration=20.0)
        phase.set_state_val("x", [start, end])
        phase.set_state_val("v", speeds[i : i + 2])
        phase.set_state_val("loss", [1e5 * i, 1e5 * (i + 1)])
        phase.set_control_val("throttle", 0.4 * (1 - i))
        start = end


def trajectory() -> Case:
    """Drive from rest to rest for the least lost energy plus a price on time. Needs dymos.

    Linkage constraints join the three phases, which all read the motor's mass. Only the last
    phase has an objective.
    """
    return Case(
        name="trajectory",
        build=_build,
        subsystems=[f"traj.phases.{name}" for name in _LEGS],
        optimum=846000.3890,
        initialize=_initialize,
    )
