"""The brachistochrone as a chain of dymos phases: sparse elements of any number and size."""

from functools import partial

import numpy as np
import openmdao.api as om

from .case import Case

# The cycloid from (0, 10) to (10, 5). Forty segments in all come within 1e-6 of it.
_LEAST_TIME = 1.801603122
_GUESSES = {"x": (0.0, 10.0), "y": (10.0, 5.0), "v": (0.0, 9.9)}


def _build(phases: int, segments: int) -> om.Problem:
    import dymos as dm
    from dymos.examples.brachistochrone.brachistochrone_ode import BrachistochroneODE

    prob, names = om.Problem(reports=False), [f"leg{k}" for k in range(phases)]
    trajectory = prob.model.add_subsystem("traj", dm.Trajectory())
    for name in names:
        grid = dm.Radau(num_segments=segments, order=3)
        leg = trajectory.add_phase(name, dm.Phase(ode_class=BrachistochroneODE, transcription=grid))
        is_first = name == names[0]
        leg.set_time_options(units="s", fix_initial=is_first, duration_bounds=(0.01, 5.0))
        # Each leg ends at its share of the distance, or the legs could slide along the path.
        ends = {"x": True, "y": name == names[-1], "v": False}
        for state, is_fixed in ends.items():
            leg.add_state(state, fix_initial=is_first, fix_final=is_fixed, ref=10, defect_ref=10)
        leg.add_control("theta", units="deg", lower=0.01, upper=179.9, ref=90.0)
        leg.add_parameter("g", val=9.80665, units="m/s**2", opt=False)
    leg.add_objective("time", loc="final")
    trajectory.link_phases(names, ["time", *_GUESSES])
    prob.model.linear_solver = om.DirectSolver()
    return prob


def _guess(phases: int, prob: om.Problem) -> None:
    for k in range(phases):
        leg, shares = getattr(prob.model.traj.phases, f"leg{k}"), np.array([k, k + 1]) / phases
        leg.set_time_val(initial=2 * shares[0], duration=2 / phases)
        leg.set_control_val("theta", np.interp(shares, [0, 1], [5, 100]))
        for state, ends in _GUESSES.items():
            leg.set_state_val(state, np.interp(shares, [0, 1], ends))


def chain(phases: int = 2, segments: int = 20) -> Case:
    """An element per phase, with about 12 variables per segment."""
    subsystems = [f"traj.phases.leg{k}" for k in range(phases)]
    build, guess = partial(_build, phases, segments), partial(_guess, phases)
    return Case(f"chain_{phases}x{segments}", build, subsystems, _LEAST_TIME, guess)
