"""The route team: a dymos phase drives the van from one stop to the next.

It is given the van's mass and the motor's force, and answers with a day's energy.
"""

import dymos as dm
import numpy as np
import openmdao.api as om

from openmdao_atc import serve

DISTANCE, STOPS, SPEED_LIMIT = 400.0, 200, 16.0  # m, per day, m/s
# Thousands of dollars over the van's life: per second of each hop, and per kWh of each day.
TIME_PRICE, ENERGY_PRICE = 0.3, 0.5


class Motion(om.ExplicitComponent):
    """Drag and rolling resistance hold it back, and the motor heats with its thrust squared."""

    def initialize(self) -> None:
        self.options.declare("num_nodes", types=int)

    def setup(self) -> None:
        nodes = np.arange(self.options["num_nodes"])
        for name, units in {"v": "m/s", "throttle": None, "mass": "kg", "force": "N"}.items():
            self.add_input(name, shape=nodes.size, units=units)
        for name, units in {"x_rate": "m/s", "v_rate": "m/s**2", "power": "W"}.items():
            self.add_output(name, shape=nodes.size, units=units)
        self.declare_partials("*", "*", rows=nodes, cols=nodes, method="cs")

    def compute(self, inputs, outputs) -> None:
        v, thrust = inputs["v"], inputs["force"] * inputs["throttle"]
        outputs["x_rate"] = v
        outputs["v_rate"] = (thrust - 0.8 * v**2) / inputs["mass"] - 0.12
        outputs["power"] = thrust * v + 1e-3 * thrust**2


def add_to(model: om.Group) -> None:
    hop = dm.Phase(ode_class=Motion, transcription=dm.Radau(num_segments=3, order=3))
    hop.set_time_options(fix_initial=True, duration_bounds=(20, 120), duration_ref=40, units="s")
    ends = {"fix_initial": True, "fix_final": True}
    hop.add_state("x", rate_source="x_rate", ref=DISTANCE, defect_ref=DISTANCE, **ends)
    hop.add_state("v", rate_source="v_rate", upper=SPEED_LIMIT, ref=10, defect_ref=10, **ends)
    hop.add_state("used", rate_source="power", units="J", ref=1e5, defect_ref=1e5, fix_initial=True)
    hop.add_control("throttle", control_type="polynomial", order=3, lower=-1, upper=1)
    hop.add_parameter("mass", val=1200.0, units="kg")
    hop.add_parameter("force", val=2000.0, units="N")
    given = [("parameters:mass", "mass"), ("parameters:force", "force")]
    model.add_subsystem("hop", hop, promotes_inputs=given)

    day = om.ExecComp(
        [
            f"energy = {STOPS} * used",
            f"running_cost = {TIME_PRICE} * duration + {ENERGY_PRICE} * {STOPS} * used",
        ],
        energy={"units": "kW*h"},
        used={"units": "kW*h"},
        duration={"units": "s"},
    )
    model.add_subsystem("day", day, promotes_outputs=["*"])
    model.connect("hop.timeseries.used", "day.used", src_indices=[-1], flat_src_indices=True)
    model.connect("hop.t_duration_val", "day.duration")


def guess(prob: om.Problem) -> None:
    hop = prob.model.hop
    hop.set_time_val(initial=0.0, duration=45.0)
    hop.set_state_val("x", [0.0, DISTANCE])
    hop.set_state_val("v", [0.0, 13.0, 0.0], time_vals=[0.0, 22.5, 45.0])
    hop.set_state_val("used", [0.0, 1.5e5])
    hop.set_control_val("throttle", [0.8, -0.6])


if __name__ == "__main__":
    prob = om.Problem()
    add_to(prob.model)
    prob.model.add_objective("running_cost")
    prob.setup()
    guess(prob)
    serve(prob, inputs=["mass", "force"], outputs=["energy"])
    print(f"A hop takes {prob.get_val('day.duration').item():.1f} s.")
