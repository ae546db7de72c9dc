"""The chassis team: it sizes the frame with an executable that has no derivatives.

It is given the drive's mass, and answers with the whole van's.
"""

import sys
from pathlib import Path

import openmdao.api as om

from openmdao_atc import serve

# In the order of the code's files: the start and units of each input, and each output's units.
INPUTS = {"depth": (0.15, "m"), "wall": (0.004, "m"), "drive_mass": (150.0, "kg")}
OUTPUTS = {"mass": "kg", "frame_mass": "kg", "stress": "MPa", "sag": "mm"}


class Frame(om.ExternalCodeComp):
    def setup(self) -> None:
        for name, (start, units) in INPUTS.items():
            self.add_input(name, start, units=units)
        for name, units in OUTPUTS.items():
            self.add_output(name, units=units)
        self.declare_partials("*", "*", method="fd")
        code = str(Path(__file__).with_name("frame_code.py"))
        self.options["command"] = [sys.executable, "-S", code, "frame.in", "frame.out"]
        self.options["external_input_files"] = ["frame.in"]
        self.options["external_output_files"] = ["frame.out"]
        self.options["poll_delay"] = 0.002

    def compute(self, inputs, outputs) -> None:
        Path("frame.in").write_text("\n".join(repr(inputs[name].item()) for name in INPUTS))
        super().compute(inputs, outputs)
        for name, value in zip(OUTPUTS, Path("frame.out").read_text().split()):
            outputs[name] = float(value)


def add_to(model: om.Group, frame: om.ExplicitComponent) -> None:
    model.add_subsystem("frame", frame, promotes=["*"])
    price = om.ExecComp("frame_cost = 0.01 * frame_mass", frame_mass={"units": "kg"})
    model.add_subsystem("price", price, promotes=["*"])
    model.add_design_var("depth", lower=0.06, upper=0.16, ref=0.1)
    model.add_design_var("wall", lower=0.002, upper=0.008, ref=0.004)
    model.add_constraint("stress", upper=140.0, ref=140.0)
    model.add_constraint("sag", upper=10.0, ref=10.0)


if __name__ == "__main__":
    prob = om.Problem()
    add_to(prob.model, Frame())
    prob.model.add_objective("frame_cost")
    serve(prob, inputs=["drive_mass"], outputs=["mass"])
    print(f"The rails' walls are {prob.get_val('wall', units='mm').item():.2f} mm thick.")
