"""An MPhys model: OpenAeroStruct's flow solver on a wing that twists under load, at two points.

MPhys ships no structural solver, so a torsion bar and its transfers are built here.
"""

from typing import Any

import numpy as np
import openmdao.api as om

_STATIONS, _CHORD, _HALF_SPAN = 9, 1.0, 6.0
# Per point: the speed in m/s, and the lift coefficient to be held.
_POINTS = {"cruise": (60.0, 0.3), "maneuver": (60.0, 0.8)}
_SPAN = np.linspace(-_HALF_SPAN, 0.0, _STATIONS)
# From tip to root: each of three values' share in each station.
_SPLINE = np.array([np.interp(_SPAN, _SPAN[:: _STATIONS // 2], unit) for unit in np.eye(3)]).T
# The height that a nose-up twist about the elastic axis gives each coordinate of the mesh.
_LEVERS = np.einsum("i,jk,l->ijlk", [0.4, -0.6], np.eye(_STATIONS), [0, 0, _CHORD])
_LEVERS = _LEVERS.reshape(-1, _STATIONS)


class _Transfer(om.ExplicitComponent):
    """`matrix @ given`, matrix-free. Like the flow's, its fields lie on the first rank."""

    def __init__(self, given: str, found: str, matrix: np.ndarray) -> None:
        super().__init__()
        self.given, self.found, self.matrix = given, found, matrix

    def setup(self) -> None:
        if self.comm.rank:
            self.matrix = np.zeros((0, 0))
        settings = {"distributed": True, "tags": ["mphys_coupling"]}
        self.add_input(self.given, np.zeros(self.matrix.shape[1]), **settings)
        self.add_output(self.found, np.zeros(self.matrix.shape[0]), **settings)

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs[self.found] = self.matrix @ inputs[self.given]

    def compute_jacvec_product(self, inputs: Any, d_inputs: Any, d_outputs: Any, mode: str) -> None:
        if self.given in d_inputs and mode == "fwd":
            d_outputs[self.found] += self.matrix @ d_inputs[self.given]
        elif self.given in d_inputs:
            d_inputs[self.given] += d_outputs[self.found] @ self.matrix


class _Bar(om.ExplicitComponent):
    """The twist in radians: that of the jig, and what the moments outboard of each station add."""

    def setup(self) -> None:
        self.size = 0 if self.comm.rank else _STATIONS
        field = {"val": np.zeros(self.size), "distributed": True, "tags": ["mphys_coupling"]}
        self.add_input("f_aero_struct", **field)
        self.add_input("wall", np.ones(3), tags=["mphys_input"])
        self.add_input("jig", np.zeros(3), units="rad", tags=["mphys_input"])
        self.add_output("u_struct", **field)

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["u_struct"] = self._slopes(inputs)["f_aero_struct"] @ inputs["f_aero_struct"]
        outputs["u_struct"] += _SPLINE[: self.size] @ inputs["jig"]

    def compute_jacvec_product(self, inputs: Any, d_inputs: Any, d_outputs: Any, mode: str) -> None:
        for name, slopes in self._slopes(inputs).items():
            if name in d_inputs and mode == "fwd":
                d_outputs["u_struct"] += slopes @ d_inputs[name]
            elif name in d_inputs:
                own = d_outputs["u_struct"] @ slopes
                is_shared = self.comm.size > 1 and name != "f_aero_struct"
                d_inputs[name] += self.comm.allreduce(own) if is_shared else own

    def _slopes(self, inputs: Any) -> dict[str, np.ndarray]:
        spline, inboard = _SPLINE[: self.size], np.triu(np.ones((self.size, self.size)))
        wall, torques = spline @ inputs["wall"], inputs["f_aero_struct"] @ inboard
        give = 4e-6 * inboard / wall
        by_wall = -(give * torques / wall) @ spline
        return {"f_aero_struct": give @ inboard.T, "wall": by_wall, "jig": spline}


def _scenario() -> om.Group:
    from mphys.core import Builder
    from mphys.scenarios import ScenarioAeroStructural
    from openaerostruct.mphys import AeroBuilder

    class Structure(Builder):
        def get_mesh_coordinate_subsystem(self, scenario_name: str | None = None) -> Any:
            return om.IndepVarComp("x_struct0_mesh", _SPAN, tags=["mphys_coordinates"])

        def get_coupling_group_subsystem(self, scenario_name: str | None = None) -> Any:
            return _Bar()

        def get_post_coupling_subsystem(self, scenario_name: str | None = None) -> Any:
            return om.ExecComp(
                "mass = sum(wall) * (max(x_struct0) - min(x_struct0))",
                wall={"shape": 3, "tags": ["mphys_input"]},
                x_struct0={"shape": _STATIONS, "tags": ["mphys_coordinates"]},
                mass={"tags": ["mphys_result"]},
            )

    class Transfers(Builder):
        def get_coupling_group_subsystem(self, scenario_name: str | None = None) -> Any:
            moves = _Transfer("u_struct", "u_aero", _LEVERS)
            return moves, _Transfer("f_aero", "f_aero_struct", _LEVERS.T)

    mesh = np.zeros((2, _STATIONS, 3))
    mesh[1, :, 0], mesh[:, :, 1] = _CHORD, _SPAN
    surface = {"name": "wing", "mesh": mesh, "symmetry": True, "S_ref_type": "projected"}
    surface |= {"CL0": 0.0, "CD0": 0.01, "with_viscous": False, "with_wave": False}
    surface |= {"k_lam": 0.05, "c_max_t": 0.3}
    return ScenarioAeroStructural(
        aero_builder=AeroBuilder([surface], {"write_solution": False}),
        struct_builder=Structure(),
        ldxfer_builder=Transfers(),
        in_MultipointParallel=True,
    )


def flexible_wing() -> None:
    """Choose the jig twist and the wall for the least drag and mass, at each point's lift."""
    from mphys import MultipointParallel
    from mpi4py import MPI

    prob = om.Problem(reports=False, comm=MPI.COMM_WORLD)  # MPhys needs a real one, even alone.
    model, points = prob.model, MultipointParallel()
    shared = model.add_subsystem("shared", om.IndepVarComp(), promotes=["*"])
    shared.add_output("wall", np.ones(3))
    shared.add_output("jig", np.zeros(3), units="deg")
    for name, (speed, lift) in _POINTS.items():
        flight = model.add_subsystem(name, om.IndepVarComp())
        flight.add_output("angle_of_attack", 3.0, units="deg")
        flight.add_output("v", speed, units="m/s")
        flight.add_output("rho", 1.0, units="kg/m**3")
        flight.add_output("mach_number", speed / 340)
        points.mphys_add_scenario(name, _scenario())
        for given in ("angle_of_attack", "v", "rho", "mach_number"):
            model.connect(f"{name}.{given}", f"points.{name}.{given}")
        for given in ("wall", "jig"):
            model.connect(given, f"points.{name}.{given}")
        model.connect(f"points.{name}.CD", f"total.{name}")
        model.add_design_var(f"{name}.angle_of_attack", lower=-5.0, upper=15.0, ref=5.0)
        model.add_constraint(f"points.{name}.CL", equals=lift)
    model.add_subsystem("points", points)
    model.add_subsystem("total", om.ExecComp("cost = cruise + maneuver + 5e-6 * mass"))
    model.connect("points.cruise.mass", "total.mass")
    model.add_design_var("wall", lower=0.3, upper=3.0)
    model.add_design_var("jig", indices=[0, 1], lower=-8.0, upper=8.0, ref=3.0)
    model.add_objective("total.cost", ref=1e-3)
    prob.setup(mode="rev")
    prob.run_driver()
