"""The drive team: it picks a motor from a catalogue that it shows nobody, and sizes the battery.

It is given a day's energy, and answers with the motor's force and the mass of both.
"""

import openmdao.api as om

from openmdao_atc import ATCDriver, serve

# Force at the wheels in N, mass in kg, and price in thousands of dollars.
MOTORS = {
    "M10": (1000.0, 30.0, 0.9),
    "M14": (1400.0, 40.0, 1.2),
    "M20": (2000.0, 55.0, 1.8),
    "M30": (3000.0, 80.0, 2.9),
}


class Motor(om.ExplicitComponent):
    def setup(self) -> None:
        self.add_discrete_input("motor", "M30")
        self.add_output("force", 2000.0, units="N")
        self.add_output("motor_mass", units="kg")
        self.add_output("motor_price")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs) -> None:
        row = MOTORS[discrete_inputs["motor"]]
        outputs["force"], outputs["motor_mass"], outputs["motor_price"] = row


def add_to(model: om.Group) -> None:
    model.add_subsystem("motors", Motor(), promotes=["*"])
    battery = om.ExecComp(
        [
            "drive_mass = motor_mass + 7 * capacity",
            "drive_cost = motor_price + 0.15 * capacity",
            "discharge = energy / capacity",
        ],
        drive_mass={"units": "kg"},
        motor_mass={"units": "kg"},
        capacity={"units": "kW*h", "val": 15.0},
        energy={"units": "kW*h", "val": 10.0},
    )
    model.add_subsystem("battery", battery, promotes=["*"])
    model.add_design_var("capacity", lower=2.0, upper=60.0, ref=10.0)
    model.add_constraint("discharge", upper=0.8)


if __name__ == "__main__":
    prob = om.Problem()
    add_to(prob.model)
    prob.model.add_design_var("motor")
    prob.model.add_objective("drive_cost")
    prob.driver = ATCDriver(choices={"motor": list(MOTORS)})
    serve(prob, inputs=["energy"], outputs=["force", "drive_mass"])
    print(f"The motor is {prob.get_val('motor')}.")
