"""What no one in the programme could do: all three models in one, and SLSQP for every motor."""

import openmdao.api as om

from . import chassis, drive, frame_code, route


class ExactFrame(chassis.Frame):
    """With all its digits, which SLSQP's differences need."""

    def compute(self, inputs, outputs) -> None:
        found = frame_code.analyse(*(inputs[name] for name in chassis.INPUTS))
        for name, value in zip(chassis.OUTPUTS, found):
            outputs[name] = value

    def setup_partials(self) -> None:
        self.declare_partials("*", "*", method="fd", form="central", step_calc="rel")


def least_costs() -> dict[str, float]:
    prob = om.Problem(reports=False)
    model = prob.model
    drive.add_to(model)
    chassis.add_to(model, ExactFrame())
    route.add_to(model)
    total = om.ExecComp("cost = running_cost + drive_cost + frame_cost")
    model.add_subsystem("total", total, promotes=["*"])
    model.add_objective("cost", ref=10.0)
    model.nonlinear_solver = om.NonlinearBlockGS(iprint=-1)
    model.linear_solver = om.LinearBlockGS(iprint=-1)
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, maxiter=200, disp=False)
    prob.setup()
    route.guess(prob)
    costs = {}
    for motor in drive.MOTORS:
        prob.set_val("motor", motor)
        if not prob.run_driver().success:
            raise RuntimeError(f"SLSQP fails with the motor {motor}.")
        costs[motor] = prob.get_val("cost").item()
    return costs
