"""An electric ducted fan in pyCycle: sized in cruise, and flown in climb and just after liftoff."""

import openmdao.api as om

# Mach number, altitude in m, and shaft power in kW.
_POINTS = {
    "cruise": (0.7, 9000.0, 2000.0),
    "climb": (0.5, 4000.0, 2900.0),
    "liftoff": (0.4, 1000.0, 3400.0),
}


def _point(is_design: bool) -> om.Group:
    import pycycle.api as pyc

    class Point(pyc.Cycle):
        def setup(self) -> None:
            self.options["thermo_method"] = "TABULAR"
            self.options["thermo_data"] = pyc.AIR_JETA_TAB_SPEC
            self.add_subsystem("air", pyc.FlightConditions())
            self.add_subsystem("inlet", pyc.Inlet())
            self.add_subsystem("fan", pyc.Compressor(map_data=pyc.FanMap, map_extrap=True))
            self.add_subsystem("nozzle", pyc.Nozzle())
            self.add_subsystem("sum", pyc.Performance(num_nozzles=1, num_burners=0))
            self.pyc_connect_flow("air.Fl_O", "inlet.Fl_I", connect_w=False)
            self.pyc_connect_flow("inlet.Fl_O", "fan.Fl_I")
            self.pyc_connect_flow("fan.Fl_O", "nozzle.Fl_I")
            self.connect("air.Fl_O:stat:P", "nozzle.Ps_exhaust")
            self.connect("inlet.Fl_O:tot:P", "sum.Pt2")
            self.connect("fan.Fl_O:tot:P", "sum.Pt3")
            self.connect("inlet.F_ram", "sum.ram_drag")
            self.connect("nozzle.Fg", "sum.Fg_0")

            balance = self.add_subsystem("balance", om.BalanceComp())
            power = {"eq_units": "kW", "lhs_name": "drawn", "rhs_name": "power"}
            flow = {"val": 100.0, "units": "kg/s", "lower": 5.0}
            if is_design:
                balance.add_balance("flow", **flow, **power)
            else:
                balance.add_balance("flow", **flow, eq_units="m**2", rhs_name="throat")
                balance.add_balance("speed", val=1000.0, units="rpm", lower=300.0, **power)
                self.connect("nozzle.Throat:stat:area", "balance.lhs:flow")
                self.connect("balance.speed", "fan.Nmech")
            self.connect("balance.flow", "inlet.Fl_I:stat:W")
            self.connect("fan.power", "balance.drawn")
            self.nonlinear_solver = om.NewtonSolver(
                solve_subsystems=True, maxiter=25, atol=1e-10, rtol=1e-12, max_sub_solves=100
            )
            self.linear_solver = om.DirectSolver()
            super().setup()

    return Point(design=is_design)


def fan() -> None:
    """Choose the pressure ratio and the inlet's Mach number for thrust, within a size."""
    import pycycle.api as pyc

    class Flight(pyc.MPCycle):
        def setup(self) -> None:
            for name in _POINTS:
                self.pyc_add_pnt(name, _point(is_design=name == "cruise"))
            self.pyc_use_default_des_od_conns()
            self.pyc_connect_des_od("nozzle.Throat:stat:area", "balance.throat")
            super().setup()

    prob = om.Problem(Flight())
    prob.model.add_design_var("cruise.fan.PR", lower=1.2, upper=1.7)
    prob.model.add_design_var("cruise.inlet.MN", lower=0.45, upper=0.65)
    prob.model.add_constraint("cruise.inlet.Fl_O:stat:area", upper=1.2, units="m**2")
    prob.model.add_constraint("liftoff.sum.Fn", lower=15.0, units="kN", ref=15.0)
    prob.model.add_objective("climb.sum.Fn", units="kN", ref=-10.0)
    prob.setup()
    for name, value in {"fan.PR": 1.4, "fan.eff": 0.92, "fan.MN": 0.45, "inlet.MN": 0.55}.items():
        prob.set_val(f"cruise.{name}", value)
    prob.set_val("cruise.fan.Nmech", 1000.0, units="rpm")
    for name, (mach, altitude, power) in _POINTS.items():
        prob.set_val(f"{name}.air.MN", mach)
        prob.set_val(f"{name}.air.alt", altitude, units="m")
        prob.set_val(f"{name}.balance.flow", 170.0 - altitude / 100, units="kg/s")
        prob.set_val(f"{name}.balance.power", -power, units="kW")
    prob.run_driver()
