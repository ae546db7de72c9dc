"""A capacitive micro-accelerometer in the style of the ADXL150: our own model.

The variables, bounds, baseline, three cases and split are those of Wang (2012, section 6.4), who
follows Tosserams et al. (2010). Wang does not print the equations. These are derived from textbook
physics with constants that we chose, so the least areas are not expected to match Wang's.
It is unchecked against a real device.

- Fringing fields, rarefied air, the springs' mass and motion out of the plane are left out.
- `Vd` is taken as the self-test voltage, and `ws` as the width of the stop.
- Wang's circuit keeps the baseline's whole range. Here the geometry's stop sets it, and keeps 90%:
  in case 1 sensitivity goes as m/k and range as k/m, so keeping both leaves no feasible interior.
- The optima are not unique: `Vd`, for one, is in no active constraint.

Lengths are in um, masses in ng, stiffnesses in N/m, damping in uN s/m and capacitances in fF.
"""

import math
from functools import cache, partial

import openmdao.api as om

from ._formulas import add_element
from .case import Case

_H = 2.0  # Thickness of the polysilicon.
_CLEARANCE = 1.6  # Above the substrate.
_ANCHOR = 10.0  # Width of an anchor.
_SENSE_CELLS = 42
_TEST_CELLS = 12
_DENSITY = 2.33e-3  # ng/um**3
_MODULUS = 1.6e5  # N/m per um, which is 160 GPa
_PERMITTIVITY = 8.854e-3  # fF/um
_VISCOSITY = 1.8e-5  # Pa s
_FOUR_KT = 4 * 1.380649e-23 * 300.0  # J
_GRAVITY = 9.80665  # m/s**2
_OMEGA = 2 * math.pi * 1000.0  # rad/s, the highest that is measured
_WIRING = 100.0  # fF
_AMPLIFIER_NOISE = 0.03  # uV/sqrt(Hz), at the input of each stage
_RATED_RANGE = 50.0  # g

# Name -> (lower, upper, baseline, the first case that varies it).
_VARIABLES = {
    "Amax": (0.01, 1.0, 0.5, 1),  # Bound on the footprint, mm**2.
    "lp": (2.0, 700.0, 500.0, 1),  # Proof mass: length, along the sensing axis.
    "wp": (2.0, 400.0, 50.0, 1),  # Proof mass: width.
    "lb1": (2.0, 400.0, 125.0, 1),  # U-spring: length of the anchored beam.
    "lb2": (1.0, 200.0, 6.0, 1),  # U-spring: length of the bend.
    "wb": (2.0, 10.0, 2.4, 1),  # U-spring: width of the long beams.
    "wb2": (2.0, 10.0, 4.0, 1),  # U-spring: width of the bend.
    "lf": (2.0, 400.0, 120.0, 2),  # Finger length.
    "lov": (2.0, 400.0, 114.0, 2),  # Finger overlap.
    "gs": (0.5, 20.0, 1.3, 2),  # Gap within a sensing cell.
    "gsu": (0.5, 20.0, 1.3, 2),  # Gap between sensing cells.
    "gf": (0.5, 20.0, 1.3, 2),  # Gap within a self-test cell.
    "gfu": (0.5, 20.0, 1.3, 2),  # Gap between self-test cells.
    "gx": (0.5, 20.0, 0.7, 2),  # Travel to the limit stop.
    "wf": (2.0, 20.0, 4.0, 2),  # Finger width.
    "ws": (2.0, 20.0, 4.0, 2),  # Width of the limit stop.
    "Vs0": (1.0, 4.0, 2.5, 3),  # Sensing voltage.
    "Vd": (1.0, 4.0, 2.5, 3),  # Self-test voltage.
    "Ca": (1.0, 1000.0, 350.0, 3),  # Feedback capacitance of the charge amplifier.
    "Gni": (1.0, 20.0, 17.0, 3),  # Gain of the second stage.
}

_GEOMETRY = [
    # A plate with one moving finger per cell.
    f"finger_area = {_SENSE_CELLS + _TEST_CELLS} * lf * wf",
    f"m = {_DENSITY * _H} * (lp * wp + finger_area)",
    f"J = {_DENSITY * _H} / 12 * (lp * wp * (lp**2 + wp**2)"
    " + finger_area * (lp**2 + lf**2 + 3 * (wp + lf)**2))",
    # Four U-springs with guided ends, by Castigliano's theorem, each axis on its own.
    f"lb3 = lb1 + ({_ANCHOR} - wp) / 2",
    "lls = lb2 - gx",
    "flex = (lb1 + lb3) / wb**3 + lb2 / wb2**3",
    f"kxm = {4 * _MODULUS * _H} / (4 * (lb1**3 + lb3**3) / wb**3"
    " - 3 * (lb1**2 + lb3**2)**2 / (wb**6 * flex))",
    f"ky = {4 * _MODULUS * _H} / ((lb1 + lb3) / wb + 12 * lb2**2 * (lb3 / wb**3"
    " + lb2 / (3 * wb2**3) - (lb3 / wb**3 + lb2 / (2 * wb2**3))**2 / flex))",
    "ktheta = (kxm * wp**2 + ky * lp**2) / 4",
    # Squeezed films beside the fingers, and a sheared one under everything that moves.
    f"b = {_VISCOSITY} * (2 * lov * {_H**3} * ({_SENSE_CELLS} / gs**3 + {_TEST_CELLS} / gf**3)"
    f" + (lp * wp + finger_area) / {_CLEARANCE})",
    # Parallel plates. Cs is one side of the differential pair, and Sd is in fF/um.
    f"Cs = {_PERMITTIVITY * _H * _SENSE_CELLS} * lov / gs",
    "Sd = 2 * Cs / gs",
    f"Cp = {_WIRING} + 2 * Cs + {_PERMITTIVITY} * ((lp * wp + finger_area) / {_CLEARANCE}"
    f" + {_SENSE_CELLS * _H} * lf / gsu)",
    "kxe = 2e-3 * Cs * Vs0**2 / gs**2",
    f"test_force = {0.5 * _PERMITTIVITY * _H * _TEST_CELLS} * lov * Vd**2 / gf**2",  # nN
    f"self_test = {1e3 / _GRAVITY} * test_force / m",  # g
    f"afs = {1e6 / _GRAVITY} * gx * (kxm - kxe) / m",  # g, to reach the stop
    # The footprint is as wide as the combs or the springs, whichever is wider.
    "length = lp + 2 * (lb2 + 2 * wb + ws)",
    "area = Amax",
    f"comb_area = 1e-6 * length * (wp + 2 * (2 * lf - lov + {_ANCHOR})) / Amax",
    f"spring_area = 1e-6 * length * ({_ANCHOR} + 2 * (lb1 + wb2)) / Amax",
    f"comb_length = ({_SENSE_CELLS // 2} * (3 * wf + 2 * gs + gsu)"
    f" + {_TEST_CELLS // 2} * (3 * wf + 2 * gf + gfu)) / lp",
    "overlap = (lov + 1) / lf",
    "sense_travel = gx / (0.8 * gs)",
    "test_travel = gx / (0.8 * gf)",
    "release = kxe / kxm + 1 - (1 - (gx / gs)**2)**2",
    "test_pull_in = 1e-3 * test_force / (4 / 27 * kxm * gf) + kxe / kxm",
    f"finger_bending = 10 * kxe / {_SENSE_CELLS} / ({2 / 3 * _MODULUS * _H} * (wf / lf)**3)",
]
# Resonance lies at 5 kHz or more, and the lateral and rotary modes three times as high.
_DYNAMICS = [
    f"Sm = {1e-3 * _GRAVITY} * m / ((kxm - kxe - {1e-12 * _OMEGA**2} * m)**2"
    f" + ({1e-6 * _OMEGA} * b)**2)**0.5",  # nm/g
    f"anm = {1e18 * math.sqrt(1e-6 * _FOUR_KT) / _GRAVITY} * b**0.5 / m",  # ug/sqrt(Hz)
    f"bandwidth = ({1e-12 * (5 * _OMEGA) ** 2} * m + kxe) / kxm",
    "lateral_mode = 9 * (kxm - kxe) / ky",
    "rotary_mode = 9 * (kxm - kxe) / m * J / ktheta",
    "softening = 2 * kxe / kxm",
]
# At most 2 V come out at the rated range, and the charge amplifier's noise gain is at most 10.
_CIRCUIT = [
    "S = Gni * Vs0 * Sd * Sm / Ca",  # mV/g
    f"ane = {1e3 * _AMPLIFIER_NOISE} * ((Cp + Ca)**2 + Ca**2)**0.5 / (Vs0 * Sd * Sm)",
    "an = (anm**2 + ane**2)**0.5",  # ug/sqrt(Hz)
    f"swing = {1e-3 * _RATED_RANGE} * S / 2",
    "loop_gain = (Cp + Ca) / (10 * Ca)",
]
# Each of these is a demand over what is allowed, so at most 1.
_RATIOS = """
    comb_area spring_area comb_length release test_pull_in
    bandwidth lateral_mode rotary_mode softening swing loop_gain
"""
# Case 1 moves none of these.
_COMB_RATIOS = "overlap sense_travel test_travel finger_bending"
_OPTIMA = {1: 0.1229438, 2: 0.05351409452, 3: 0.04317004067}


def _build_analysis() -> om.Problem:
    prob = om.Problem(reports=False)
    add_element(prob.model, "geometry", _GEOMETRY)
    add_element(prob.model, "dynamics", _DYNAMICS)
    add_element(prob.model, "circuit", _CIRCUIT)
    for name, (_, _, baseline, _) in _VARIABLES.items():
        prob.model.set_input_defaults(name, baseline)
    return prob


@cache
def _baseline() -> dict[str, float]:
    """Return the sensitivity, noise and range of the baseline design."""
    prob = _build_analysis()
    prob.setup()
    prob.run_model()
    return {name: prob.get_val(name).item() for name in ("S", "an", "afs")}


def _build(case: int) -> om.Problem:
    baseline = _baseline()
    prob = _build_analysis()
    model = prob.model
    for name, (lower, upper, start, first_case) in _VARIABLES.items():
        if case >= first_case:
            model.add_design_var(name, lower=lower, upper=upper, ref=start)
    model.add_objective("area")

    model.add_constraint("S", lower=baseline["S"], ref=baseline["S"])
    model.add_constraint("an", upper=baseline["an"], ref=baseline["an"])
    # With the combs and circuit fixed, sensitivity goes as m/k and range as k/m. Asking for all
    # of both would leave case 1 a feasible set with no interior.
    model.add_constraint("afs", lower=0.9 * baseline["afs"], ref=baseline["afs"])
    model.add_constraint("self_test", lower=10.0, ref=10.0)
    model.add_constraint("lb3", lower=2.0, upper=400.0, ref=105.0)
    model.add_constraint("lls", lower=1.0, upper=100.0, ref=2.0)
    for name in _RATIOS.split() + (_COMB_RATIOS.split() if case > 1 else []):
        model.add_constraint(name, upper=1.0)
    return prob


def accelerometer(case: int = 1) -> Case:
    """Find the least footprint, in mm**2, that keeps the baseline's sensitivity and noise.

    Case 1 varies the proof mass and the springs, case 2 also the combs, and case 3 also the
    circuit. Each optimum is the best of all-in-one SLSQP runs from six starts.
    """
    if case not in _OPTIMA:
        raise ValueError(f"accelerometer: case must be 1, 2 or 3, not {case!r}.")
    return Case(
        name=f"accelerometer_{case}",
        build=partial(_build, case),
        subsystems=["circuit", "dynamics", "geometry"],
        optimum=_OPTIMA[case],
    )
