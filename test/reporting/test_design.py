"""Target sheets, and the design in the report. Multipliers are tested by optimizing again."""

import csv
import re
from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from scipy.optimize import minimize

from helpers import DRIVERS, model, run, tug_of_war, words
from openmdao_atc import ALCDriver, ATCDriver, NTCDriver, PrivateElement, read_history
from openmdao_atc.reporting.page import write_report
from openmdao_atc.reporting.spreadsheet import write_sheets
from problems import teams

ELEMENTS = ["frame", "motor", "craft"]
BUDGET = 6.2


def craft(sign=1):
    """The frame reads the motor's weight in kN, and the budget spans those two."""
    z = {"val": np.ones(2), "units": "m"}
    kg, kw = {"units": "kg"}, {"units": "kW"}
    frame = om.ExecComp(
        [
            "m_frame = 20 * t * z[0] + 5 * (z[1] - 1)**2 + 7 * rib",
            "stress = 400 * weight * z[0] / t**2",
            "cost_frame = 3 / t + z[1]**2",
        ],
        z=z,
        t={"units": "mm"},
        weight={"units": "kN"},
        stress={"units": "MPa"},
        m_frame=kg,
    )
    motor = om.ExecComp(
        [
            "weight = 300 + 400 * d**2 + 100 * (z[0] - 2)**2",
            "drive = 30 * d * z[1]**0.5",
            "cost_motor = 3 * d + 0.1 * z[0]**2",
        ],
        z=z,
        weight={"units": "N"},
        drive=kw,
    )
    whole = om.ExecComp(
        [
            f"mass = {sign} * (m_frame + weight / 9.81 + 8 * (z[1] - 2)**2)",
            "speed = drive * z[0]**0.5",
            "heat = 20 + drive",
        ],
        z=z,
        weight={"units": "N"},
        drive=kw,
        m_frame=kg,
        mass=kg,
        speed={"units": "m/s"},
        heat={"units": "degC"},
    )
    parts = {"motor": motor, "frame": frame, "craft": whole}
    prob = model(parts | {"sum": "budget = cost_frame + cost_motor"}, {}, ())
    add, limit = prob.model.add_design_var, prob.model.add_constraint
    prob.model.set_input_defaults("z", np.array([1.5, 1.2]), units="m")
    prob.model.set_input_defaults("t", 2.0, units="mm")
    add("z", lower=20, upper=400, units="cm", ref=100)
    add("t", lower=0.5, upper=6, ref0=1, ref=3)
    add("d", lower=0.2, upper=3)
    add("rib", lower=0.4, upper=2, scaler=30)
    prob.model.add_objective("mass", units="g", ref0=sign * 5e4, ref=sign * 2e5)
    limit("stress", upper=1.2e8, units="Pa", ref=1e8)
    limit("speed", lower=144, units="km/h", adder=-100, scaler=0.02)
    limit("heat", upper=363.15, units="K")
    limit("budget", upper=BUDGET, ref=5)
    return prob


@cache
def optimum(changed="", by=0.0):
    """Of the same model, by SLSQP. A limit is raised, or one element's value of a link is."""

    def off(name):
        return by * (name == changed)

    def functions(x):
        *z, t, d, rib = x
        zf, zm, zc = ([z[k] + off(f"{e} z[{k}]") for k in (0, 1)] for e in ELEMENTS)
        weight = 300 + 400 * d**2 + 100 * (zm[0] - 2) ** 2 - off("motor weight")
        drive = 30 * d * zm[1] ** 0.5 - off("motor drive") + off("craft drive")
        frame = 20 * t * zf[0] + 5 * (zf[1] - 1) ** 2 + 7 * rib
        frame += off("craft m_frame") - off("frame m_frame")
        budget = BUDGET + off("budget") + off("frame cost_frame") + off("motor cost_motor")
        budget -= off("craft cost_frame") + off("craft cost_motor")
        return np.array(
            [
                (frame + (weight + off("craft weight")) / 9.81 + 8 * (zc[1] - 2) ** 2) / 100,
                (120 + off("stress") - 0.4 * (weight + off("frame weight")) * zf[0] / t**2) / 100,
                (drive * zc[0] ** 0.5 - 40 - off("speed")) / 40,
                (90 + off("heat") - 20 - drive) / 90,
                budget - 3 / t - zf[1] ** 2 - 3 * d - 0.1 * zm[0] ** 2,
            ]
        )

    found = minimize(
        lambda x: functions(x)[0],
        [1.5, 1.2, 2, 1, 1],
        method="SLSQP",
        jac="3-point",
        bounds=[(0.2, 4), (0.2, 4), (0.5, 6), (0.2, 3), (0.4 + off("rib"), 2)],
        constraints={"type": "ineq", "fun": lambda x: functions(x)[1:]},
        tol=1e-13,
    )
    assert found.success
    return 100 * found.fun


def slope(changed):
    return (optimum(changed, 1e-3) - optimum(changed, -1e-3)) / 2e-3


def page(history):
    write_report(history, Path("report.html"))
    return Path("report.html").read_text(encoding="utf-8")


def cells(html, section):
    """The rows of a section's tables by their first word, without the entries of arrays."""
    part = html.replace("\n", " ").split(f"<h2>{section}</h2>")[1].split("<h2>")[0]
    rows = re.findall("<tr>(.*?)</tr>", re.sub('<details class="note">.*?</details>', "", part))
    rows = [[words(cell) for cell in re.findall("<td.*?>(.*?)</td>", row)] for row in rows]
    return [row for row in rows if row]


def assert_sheets_match(history, sign=1):
    for element in ELEMENTS:
        sheet = history.target_sheet(element)
        for row in sheet.values():
            # The objective falls by the multiplier as the target rises over the response.
            side = 1 if element in row.met_by else -1
            for entry, multiplier in zip(row.entries, np.ravel(row.multiplier)):
                rise = -slope(entry) if entry == "budget" else side * slope(f"{element} {entry}")
                assert multiplier == pytest.approx(sign * rise, rel=0.01), (element, entry)


@pytest.mark.parametrize("method", ["second_order", "autonomous"])
@pytest.mark.parametrize("driver", DRIVERS)
def test_multipliers_agree_with_optimizing_again(driver, method):
    prob = craft()
    assert run(prob, driver, subsystems=ELEMENTS, method=method).success
    history = prob.driver.history
    assert history.final_objective == pytest.approx(optimum(), rel=1e-5)
    assert history.start_objective == pytest.approx(67.2 + 725 / 9.81 + 5.12)
    assert_sheets_match(history)
    sheet = history.target_sheet("frame")
    assert {"z", "weight", "m_frame"} <= set(sheet)
    assert (sheet["weight"].units, sheet["z"].entries) == ("N", ["z[0]", "z[1]"])
    for name in ("z", "weight"):
        for value in (sheet[name].target, sheet[name].response):
            assert value == pytest.approx(prob.get_val(name).squeeze(), rel=1e-4)

    html = page(history)
    rows = {row[0]: row for row in cells(html, "Requirements")}
    for name, tighter in {"stress": -1, "speed": 1, "budget": -1}.items():
        assert abs(slope(name)) > 0.01
        assert history.constraints[name].multipliers == pytest.approx(-slope(name), rel=0.01)
        assert float(rows[name][-1].split()[0]) == pytest.approx(tighter * slope(name), rel=0.01)
    assert rows["speed"][1:6] == ["m/s", "active", "≥ 40", "40", "0"]
    assert rows["speed"][6].endswith("kg per m/s")
    assert rows["heat"][1:4] + rows["heat"][6:] == ["degC", "met", "≤ 90", "0"]
    assert float(rows["heat"][5]) == pytest.approx(90 - prob.get_val("heat").item(), rel=1e-3)
    rib = next(row for row in cells(html, "Design variables") if row[0] == "rib")
    assert rib[2:6] == ["at a bound", "1", "0.4", "0.4 to 2"]
    assert float(rib[6].split()[0]) == pytest.approx(slope("rib"), rel=0.01)
    shown = [row[-1].split()[0] for row in cells(html, "Target sheets") if row[0] == "m_frame"]
    assert np.abs(np.array(shown, float)) == pytest.approx([slope("craft m_frame")] * 2, rel=0.01)
    assert re.findall("<h2>(.*?)</h2>", html)[:3] == [
        "Requirements",
        "Design variables",
        "Target sheets",
    ]


def test_multipliers_of_an_objective_that_is_maximized():
    prob = craft(sign=-1)
    assert run(prob, subsystems=ELEMENTS).success
    assert_sheets_match(history := prob.driver.history, sign=-1)
    assert history.constraints["speed"].multipliers == pytest.approx(slope("speed"), rel=0.01)


@pytest.mark.parametrize(
    ("method", "sign"),
    [
        *((name, 1) for name in ["multipliers", "alternating_directions", "linearized"]),
        *(("quadratic_penalty", sign) for sign in (1, -1)),
    ],
)
def test_published_methods_have_sheets(method, sign):
    """At x = 2, the slope of the responder's objective is -2."""
    prob = model(
        {"a": f"fa = {sign} * (x - 1)**2", "b": f"fb = {sign} * (x - 3)**2"},
        {"x": (0.5, -9, 9)},
        (),
    )
    prob.model.add_subsystem("sum", om.ExecComp("f = fa + fb"), promotes=["*"])
    prob.model.add_objective("f", scaler=sign)
    run(prob, ALCDriver, subsystems=["a", "b"], method=method, tol=1e-3)
    row = prob.driver.history.target_sheet("b")["x"]
    assert (row.set_by, row.met_by) == (["coordinator"], ["b"])
    assert [row.target, row.response, row.multiplier] == pytest.approx([2, 2, -2 * sign], rel=0.02)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_requirement_on_a_private_team_has_its_cost(driver):
    def optimize(wrap, least):
        prob = teams.sellar(wrap)
        prob.model.add_constraint("y2", lower=least, ref=3)
        assert run(prob, driver).success
        return prob.driver.history

    history = optimize(teams.in_this_process, 4.5)

    def again(least):
        def parts(x):
            z1, z2, own, y1, y2 = x
            gaps = [z1**2 + z2 + own - 0.2 * y2 - y1, y1**0.5 + z1 + z2 - y2]
            return own**2 + z2 + y1 + np.exp(-y2), gaps

        bounds = [(-10, 10), (0, 10), (0, 10), (3.16, None), (least, 24)]
        equal = {"type": "eq", "fun": lambda x: parts(x)[1]}
        return minimize(
            lambda x: parts(x)[0], [2, 1, 1, 4, 5], bounds=bounds, constraints=equal, tol=1e-12
        ).fun

    assert history.final_objective == pytest.approx(again(4.5), rel=1e-5)
    rise = (again(4.51) - again(4.49)) / 0.02
    assert history.constraints["y2"].multipliers == pytest.approx(-rise, rel=0.01)
    assert set(history.target_sheet("first")) == {"z1", "z2", "y1", "y2"}
    assert "_own" not in page(history)


def test_a_budget_that_spans_open_elements_beside_a_team_has_its_cost():
    """Minimize (x - 1)^2 + (u - 2)^2 + (v - 2)^2 with u^2 + v^2 <= r: df/dr = 1 - sqrt(8 / r)."""
    formulas = {"a": ["fa = (u - 2)**2", "ca = u**2"], "b": ["fb = (v - 2)**2", "cb = v**2"]}
    team = PrivateElement(model({"own": "f = (x - 1)**2"}, {}), ["x"], [])
    parts = formulas | {"team": team, "sum": "c = ca + cb"}
    prob = model(
        parts, dict.fromkeys("uvx", (0.5, -5, 5)), ("fa", "fb"), {"c": {"upper": 2, "ref": 7}}
    )
    assert run(prob, ALCDriver, subsystems=["a", "b", "team"]).success
    assert prob.driver.history.constraints["c"].multipliers == pytest.approx(1, rel=0.01)
    row = prob.driver.history.target_sheet("a")["c"]
    assert (row.multiplier, row.met_by) == (pytest.approx(1, rel=0.01), ["a", "b"])


@pytest.mark.parametrize("workers", [1, 2])
def test_a_recording_holds_the_design(workers):
    prob = craft()
    prob.driver = ATCDriver(subsystems=ELEMENTS, disp=False, workers=workers)
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    prob.setup().run_driver()
    prob.cleanup()
    history = read_history("cases.sql")
    assert history == prob.driver.history
    assert history.target_sheet("motor") == prob.driver.history.target_sheet("motor")
    z = history.design_variables["z"]
    np.testing.assert_allclose([z.starts, z.lower, z.values], [[1.5, 1.2], [0.2] * 2, prob["z"]])
    assert history.constraints["stress"].multipliers == pytest.approx(-slope("stress"), rel=0.01)


@pytest.mark.parametrize("name", ["format_1", "format_2", "format_2_published"])
def test_earlier_formats_have_sheets_and_a_report(name):
    history = read_history(Path(__file__).with_name(f"{name}.sql"))
    for link in history.links.values():
        for k, responder in enumerate(link.responders):
            assert link.responses[-1, k] in np.ravel(
                history.target_sheet(responder)[link.name].response
            )
    shown = words(page(history))
    assert history.links
    assert "has not recorded its final design" in shown
    assert "Target sheets" in shown


def test_an_unknown_element_is_named():
    run(prob := tug_of_war(), subsystems={"wing": "a", "tail": "b"})
    with pytest.raises(ValueError, match="'wnig' is not an element. Did you mean 'wing'.*'tail'"):
        prob.driver.history.target_sheet("wnig")


def test_an_infeasible_run_shows_what_is_violated_and_no_cost():
    formulas = {"a": ["f = x**2", "low = x"], "b": ["high = 2 * x**3", "easy = x"]}
    limits = {"easy": {"upper": 9}, "high": {"lower": 6}}
    prob = model(formulas, {"x": (0.5, -1, 1)}, constraints=limits)
    assert run(prob, subsystems=["a", "b"]).exit_status == "INFEASIBLE"
    html = page(prob.driver.history)
    assert cells(html, "Requirements") == [
        ["high", "violated", "≥ 6", "2", "-4"],
        ["easy", "met", "≤ 9", "1", "8"],
    ]
    assert "1 of 2 violated" in html


class Breaking(om.ExecComp):
    def __init__(self, error, after):
        super().__init__(["fb = (x - 3)**4", "g = 2 * x"], do_coloring=False)
        self.error, self.left = error, after

    def compute(self, inputs, outputs):
        self.left -= 1
        if self.left < 0 and (self.left == -1 or self.error is om.AnalysisError):
            raise self.error("no licence")
        super().compute(inputs, outputs)


def test_a_run_that_never_began_claims_no_values():
    prob = tug_of_war(b=Breaking(om.AnalysisError, 0))
    prob.model.add_constraint("g", upper=3)
    assert run(prob, subsystems=["a", "b"]).exit_status == "SUBPROBLEM_FAILED"
    history = prob.driver.history
    assert (history.start_objective, history.final_objective) == (None, None)
    assert cells(page(history), "Requirements") == [["g", "not known", "≤ 3"]]
    assert np.isnan(history.target_sheet("b")["x"].target)


def test_an_interrupted_run_shows_the_design_that_the_model_holds():
    prob = tug_of_war(b=Breaking(KeyboardInterrupt, 12))
    prob.model.add_constraint("g", upper=30)
    with pytest.raises(KeyboardInterrupt):
        run(prob, subsystems=["a", "b"], method="autonomous")
    history, x = prob.driver.history, prob.get_val("x")
    assert history.status == "INTERRUPTED"
    assert history.design_variables["x"].values == x != 0.5
    assert history.constraints["g"].values == pytest.approx(2 * x)
    assert history.final_objective == pytest.approx(((x - 1) ** 2 + (x - 3) ** 4).item())


def test_a_long_array_takes_one_row_and_shows_its_dearest_entry():
    """Each x[k] wants to be k / 100, so a limit of 1 costs 2 (k / 100 - 1) where it holds."""
    x = np.zeros(300)
    wants = om.ExecComp("fa = sum((x - w)**2)", x=x, w=np.arange(300) / 100)
    limit = om.ExecComp("g = x", x=x, g=x, has_diag_partials=True)
    prob = model({"a": wants, "b": limit}, {"x": (x, -5, 5)}, ("fa",), {"g": {"upper": 1.005}})
    assert run(prob, subsystems=["a", "b"]).success
    html = page(prob.driver.history)
    [row] = cells(html, "Requirements")
    assert row[:5] == ["g", "199 of 300 active", "≤ 1.005", "1.005", "0"]
    assert float(row[5]) == pytest.approx(2 * (np.arange(101, 300) / 100 - 1.005).sum(), rel=0.01)
    assert re.search(r"g\[\d+\]", html)[0] == "g[299]"
    assert html.count("<tr>") < 150


MARKUP = """=<script>"it's"</script>&lt;"""


class Picking(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("prices")

    def setup(self):
        self.add_discrete_input("alloy", f"{MARKUP} dear")
        self.add_input("x", units="m")
        self.add_output("f")
        self.add_output("g", desc=MARKUP)
        self.declare_partials("*", "x", method="cs")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        outputs["g"] = 2 * inputs["x"]
        outputs["f"] = (inputs["x"] - 1) ** 2 + self.options["prices"][discrete_inputs["alloy"]]


@pytest.fixture
def catalogue():
    """With markup wherever OpenMDAO allows it."""
    prices = {f"{MARKUP} dear": 5.0, f"{MARKUP} cheap": 1.0, f"{MARKUP} fair": 2.0}
    prob = om.Problem(reports=False)
    for name in "ab":
        prob.model.add_subsystem(name, Picking(prices=prices), promotes_inputs=["*"])
        prob.model.add_objective(f"{name}.f")
    prob.model.add_design_var("x", lower=-3, upper=3)
    prob.model.add_design_var("alloy")
    prob.model.add_constraint("a.g", upper=9, alias=f"{MARKUP} limit")
    subsystems = {MARKUP: "a", "../b": "b"}
    assert run(prob, NTCDriver, subsystems=subsystems, choices={"alloy": list(prices)}).success
    return prob.driver.history


def test_choices_are_shown_by_name_with_their_runner_up(catalogue):
    html = page(catalogue)
    [row] = cells(html, "Choices")
    assert row[:4] == ["alloy", *(f"{MARKUP} {name}" for name in ("dear", "cheap", "fair"))]
    assert float(row[4].split()[0]) == pytest.approx(2, rel=1e-3)
    assert [row[0] for row in cells(html, "Design variables")] == ["x"]
    assert catalogue.target_sheet("../b")["alloy"].target == f"{MARKUP} cheap"


def everywhere(history):
    """Also where OpenMDAO allows no markup, but a recording could hold it."""

    def marked(records):
        texts = dict.fromkeys(["name", "units", "description"], MARKUP)
        return {
            key: replace(own, **texts, entries=[f"{MARKUP}[0]"] * len(own.entries))
            for key, own in records.items()
        }

    return replace(
        history,
        **{key: marked(getattr(history, key)) for key in ("constraints", "design_variables")},
        links=history.links | marked({MARKUP: history.links["x"]}),
        choices=history.choices | {MARKUP: replace(history.choices["alloy"], name=MARKUP)},
        objective_name=MARKUP,
        objective_units=MARKUP,
    )


def test_markup_stays_text_in_the_report(catalogue):
    run(prob := craft(), subsystems=ELEMENTS)
    arrays = replace(prob.driver.history, choices=catalogue.choices)
    arrays.links["x"] = replace(arrays.links["z"], name="x")
    arrays.constraints["z"] = arrays.design_variables["z"]
    for history in (catalogue, everywhere(catalogue), everywhere(arrays)):
        html = page(history)
        assert not re.search('<script|"it\'s"|&lt;(?!/?s|/|…)', html.replace("&amp;lt;", ""))
        for section in ("Requirements", "Choices", "Target sheets"):
            assert MARKUP in " ".join(cell for row in cells(html, section) for cell in row)


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "\t=a", " =a", "1e5", "a;=b", 'a",=b'])
def test_names_stay_text_in_a_spreadsheet(name):
    run(prob := tug_of_war(), subsystems={name: "a", "../é": "b"})
    history = prob.driver.history
    link = replace(history.links["x"], units=name, description=name)
    write_sheets(replace(history, links={"x": link}), Path("sheets.csv"))
    with Path("sheets.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert [row["element"].replace("'", "") for row in rows] == [name, "../é"]
    for row in rows:
        assert [row["target"], abs(row["multiplier"])] == pytest.approx([2, 2], rel=1e-4)
        texts = [cell for cell in row.values() if isinstance(cell, str) and cell]
        assert all(re.match("['a-z]", text) and ";=" not in text for text in texts)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("count", [4, 5])
def test_the_diagrams_labels_do_not_overlap(driver, count):
    names = [f"the_element_number_{k}" for k in range(count)]
    shared = {pair: f"a_shared_variable_{k}" for k, pair in enumerate(combinations(names, 2))}
    formulas = {
        name: f"f{k} = " + " + ".join(f"({x} - {k})**2" for p, x in shared.items() if name in p)
        for k, name in enumerate(names)
    }
    variables = dict.fromkeys(shared.values(), (0.5, -9, 9))
    prob = model(formulas, variables, [f"f{k}" for k in range(count)])
    run(prob, driver, subsystems=names, maxiter=1)
    picture = page(prob.driver.history).split('class="diagram"')[1].split("</svg>")[0]
    labels = re.findall(r'<text x="(.*?)" y="(.*?)".*?>(.*?)</text>', picture)
    assert len(labels) > count + 1
    for (x, y, one), (a, b, other) in combinations(labels, 2):
        across, down = abs(float(x) - float(a)), abs(float(y) - float(b))
        assert across >= 3.5 * (len(one) + len(other)) or down >= 12, (one, other)
