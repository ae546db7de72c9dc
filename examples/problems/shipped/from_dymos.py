"""Problems on the equations of motion in the examples of dymos (Falck et al., 2021)."""

import openmdao.api as om

from ..case import Case

_PHASE = "traj.phases.phase0"


def _build_brachistochrone() -> om.Problem:
    """The quickest slide between two points, in one Radau phase."""
    import dymos as dm
    from dymos.examples.brachistochrone.brachistochrone_ode import BrachistochroneODE

    prob = om.Problem(reports=False)
    phase = dm.Phase(ode_class=BrachistochroneODE, transcription=dm.Radau(num_segments=3, order=3))
    prob.model.add_subsystem("traj", dm.Trajectory()).add_phase("phase0", phase)
    phase.set_time_options(fix_initial=True, duration_bounds=(0.5, 10.0))
    for state in ("x", "y", "v"):
        phase.add_state(state, fix_initial=True, fix_final=state != "v")
    phase.add_control("theta", units="deg", lower=0.01, upper=179.9)
    phase.add_parameter("g", units="m/s**2", val=9.80665)
    phase.add_objective("time", loc="final", scaler=10.0)
    prob.model.linear_solver = om.DirectSolver()
    return prob


def _start_brachistochrone(prob: om.Problem) -> None:
    phase = prob.model.traj.phases.phase0
    phase.set_time_val(initial=0.0, duration=2.0)
    for state, ends in {"x": [0.0, 10.0], "y": [10.0, 5.0], "v": [0.0, 9.9]}.items():
        phase.set_state_val(state, ends)
    phase.set_control_val("theta", [5.0, 100.5])


def _build_double_integrator() -> om.Problem:
    """Go furthest in a second, from rest to rest. The second phase is connected to the first."""
    import dymos as dm
    from dymos.examples.double_integrator.double_integrator_ode import DoubleIntegratorODE

    prob = om.Problem(reports=False)
    traj = prob.model.add_subsystem("traj", dm.Trajectory())
    for name in ("push", "brake"):
        first = name == "push"
        grid = dm.GaussLobatto(num_segments=2, order=3)
        phase = traj.add_phase(name, dm.Phase(ode_class=DoubleIntegratorODE, transcription=grid))
        phase.set_time_options(units="s", fix_initial=first, duration_bounds=(0.1, 0.9))
        phase.add_state("v", rate_source="u", units="m/s", fix_initial=first, fix_final=not first)
        phase.add_state("x", rate_source="v", units="m", fix_initial=first)
        phase.add_control(
            "u",
            units="m/s**2",
            shape=(1,),
            control_type="polynomial",
            order=1,
            lower=-1.0,
            upper=1.0,
        )
    phase.add_boundary_constraint("time", loc="final", equals=1.0)
    phase.add_objective("x", loc="final", scaler=-1.0)
    traj.link_phases(["push", "brake"], ["time", "x", "v"], connected=True)
    prob.model.linear_solver = om.DirectSolver()
    return prob


def _start_double_integrator(prob: om.Problem) -> None:
    push, brake = prob.model.traj.phases.push, prob.model.traj.phases.brake
    push.set_time_val(initial=0.0, duration=0.4)
    push.set_state_val("x", [0.0, 0.1])
    push.set_state_val("v", [0.0, 0.3])
    push.set_control_val("u", 0.5)
    brake.set_time_val(duration=0.6)
    brake.set_state_val("x", [0.1, 0.2])
    brake.set_state_val("v", [0.3, 0.0])
    brake.set_control_val("u", -0.5)


def _build_shooting() -> om.Problem:
    """Hull's problem in two linked phases, whose states a Newton solver converges."""
    import dymos as dm
    from dymos.examples.hull_problem.hull_ode import HullProblemODE

    prob = om.Problem(reports=False)
    traj = prob.model.add_subsystem("traj", dm.Trajectory())
    for name in ("early", "late"):
        grid = dm.Radau(num_segments=2, order=3, solve_segments="forward")
        phase = traj.add_phase(name, dm.Phase(ode_class=HullProblemODE, transcription=grid))
        phase.set_time_options(fix_initial=True, fix_duration=True)
        phase.add_state("x", rate_source="u", fix_initial=name == "early")
        phase.add_state("xL", rate_source="L", fix_initial=name == "early")
        phase.add_control("u", control_type="polynomial", order=1)
    phase.add_calc_expr("J = 2.5 * x**2 + xL")
    phase.add_objective("J", loc="final")
    traj.link_phases(["early", "late"], ["x", "xL"])
    return prob


def _start_shooting(prob: om.Problem) -> None:
    prob.set_solver_print(level=-1)
    for name, start in (("early", 0.0), ("late", 5.0)):
        phase = getattr(prob.model.traj.phases, name)
        phase.set_time_val(initial=start, duration=5.0)
        phase.set_state_val("x", [1.5, 1.0])
        phase.set_state_val("xL", [0.0, 1.0])
        phase.set_control_val("u", [-1.0, -0.1])


CASES = [
    Case(
        name="brachistochrone",
        build=_build_brachistochrone,
        subsystems={
            "dynamics": [f"{_PHASE}.rhs_all"],
            "collocation": [f"{_PHASE}.state_interp", f"{_PHASE}.collocation_constraint"],
        },
        optimum=1.801607412,
        initialize=_start_brachistochrone,
    ),
    Case(
        name="connected_double_integrator",
        build=_build_double_integrator,
        subsystems=["traj.phases.push", "traj.phases.brake"],
        optimum=0.25,
        initialize=_start_double_integrator,
    ),
    Case(
        name="hull_shooting",
        build=_build_shooting,
        subsystems=["traj.phases.early", "traj.phases.late"],
        optimum=0.1102941176,
        initialize=_start_shooting,
    ),
]
