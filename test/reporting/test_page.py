import re
import subprocess
import sys
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest

import problems
from helpers import DRIVERS, solve, words
from openmdao_atc.protocol.outcome import Status
from openmdao_atc.reporting.history import ElementHistory, History, LinkHistory
from openmdao_atc.reporting.page import write_report

MARKUP = """<script>"it's"</script> & å $\\nope$"""


def link(name, gaps, setter="top", responder="e1", units="m", description=""):
    gaps = np.array(gaps, float).reshape(-1, 1)
    ones = np.ones_like(gaps)
    columns = [name], [setter], [responder]
    holders = [party for party in dict.fromkeys([*columns[1], *columns[2]]) if party]
    return LinkHistory(
        name, units, description, holders, *columns, ones + gaps, ones, gaps, 42.5 * ones, ones
    )


def history(links=(), rounds=3, parents=None, **changes):
    steps = np.arange(1.0, rounds + 1)
    elements = {
        name: ElementHistory(name, parent, 1, 2, 3, 11 * steps, 7 * steps, steps, steps / 8)
        for name, parent in (parents or {"top": None, "e1": "top"}).items()
    }
    run = "ATCDriver", "second_order", "SUCCESS", "Checked.", 1e-6, "mass", "kg"
    arrays = steps, 10 / steps, 0.1**steps, 0 * steps, steps
    return replace(History(*run, *arrays, {k.name: k for k in links}, elements), **changes)


def page(run):
    path = Path("new folder", "résumé", "report.html")
    write_report(run, path)
    return path.read_text(encoding="utf-8")


def marked_up():
    return history(
        [link(f"_{MARKUP}", [1, 1, 0], MARKUP, units=MARKUP, description=MARKUP)],
        parents={MARKUP: None, "e1": MARKUP},
        **dict.fromkeys(["message", "objective_name", "objective_units", "method"], MARKUP),
    )


WILD = np.array([np.nan, np.inf, 1.0])
EDGE_CASES = {
    "no rounds": history([link("x", [])], rounds=0),
    "one round": history([link("x", [0])], rounds=1),
    "no links": history(),
    "one element": history(parents={"top": None}),
    "constant": history(objective=np.zeros(3)),
    "not finite": history([link("x", WILD)], objective=WILD, inconsistency=WILD, violation=WILD),
    "all nan": history([link("x", WILD * np.nan)], objective=WILD * np.nan),
    "spanning": history([link("g", [1, 1, 1], None, None)]),
    "markup": marked_up(),
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_reports_a_real_run(driver):
    run = solve(problems.sellar(), driver)[0].driver.history
    shown = words(page(run))
    assert f"SUCCESS after {run.rounds.size} rounds" in shown
    assert "Final 3.1833" in shown
    assert ("Hierarchy" if run.driver == "ATCDriver" else "Network") in shown
    assert all(name in shown for name in [*run.links, *run.elements])


def test_the_last_link_to_agree_comes_first():
    links = [link("early", [9, 1e-7, 1e-7]), link("near", [1, 1e-4, 0]), link("late", [1, 0.1, 0])]
    shown = words(page(history(links)))
    assert "The last link to agree was late : at 1.0e-01 in round 2" in shown
    assert re.findall(r"(\w+) m top, e1 (\d)", shown) == [
        ("late", "2"),
        ("near", "2"),
        ("early", "1"),
    ]


def test_links_that_always_agreed_take_no_blame():
    cheap, dear = link("cheap", [0, 0, 1e-16]), link("dear", [0, 0, 0])
    dear = replace(dear, multipliers=-2 * dear.multipliers)
    shown = words(page(history([cheap, dear], violation=np.array([1, 1, 0]))))
    assert "No link held the run back" in shown
    assert "constraints were still violated in round 2" in shown
    assert shown.index("dear m") < shown.index("cheap m")


def test_a_link_that_is_nan_is_the_worst():
    shown = words(page(history([link("far", [1, 1, 9]), link("lost", [0, 0, np.nan])])))
    assert "furthest from agreement is lost" in shown
    assert "2 of 2 links" in shown


def test_shows_values_prices_and_costs():
    shown = words(page(history([link("span", [1, 1, 0.5], description="Tip to tip")])))
    assert "span Tip to tip m top, e1 still above 5.0e-01 1.5 1 42.5 kg per m" in shown
    assert "e1 top 1 2 3 3 33 21 0.375" in shown


@pytest.mark.parametrize("status", [*Status, "UNFINISHED"])
def test_gives_the_verdict(status):
    html = page(history(status=status, message="First.\n  Second."))
    assert f"{status} after 3 rounds" in html
    assert "First.\n  Second." in html


def test_user_text_is_escaped():
    html = page(marked_up())
    assert "<script" not in html
    assert '"it\'s"' not in html
    assert MARKUP in words(html)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", EDGE_CASES)
def test_draws_only_finite_coordinates(name):
    assert not re.search(r' (d|c?x|c?y|width|viewBox)="[^"]*(nan|inf)', page(EDGE_CASES[name]))


@pytest.mark.parametrize("shape", ["star", "chain", "network"])
def test_300_elements_fit_the_page(shape):
    names = [MARKUP, *(f"e{k}" for k in range(1, 300))]
    above = {"star": [MARKUP] * 299, "chain": names, "network": [None] * 299}[shape]
    parents = dict(zip(names, [None, *above]))
    links = [link(f"x{k}", [1, 1, 0], parents[n], n) for k, n in enumerate(names[1:])]
    html = page(history(links, parents=parents))
    sizes = re.findall(r'viewBox="0 0 (\d+) (\d+)"', html)
    assert np.array(sizes, int).max() < 1000
    assert "The other 285 elements" in html
    assert "<script" not in html
    assert all(f"<b>{name}</b>" in html for name in names[1:])


@pytest.fixture
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    yield pyplot
    pyplot.close("all")


def test_figures_hold_the_history(pyplot):
    run = history([link("x", [1, 0.1, 0.01])])
    figures = run.plot()
    assert list(figures) == ["objective", "inconsistency", "links", "gradients", "time"]
    assert [figure.number for figure in figures.values()] == pyplot.get_fignums()[-5:]
    assert figures["objective"].axes[0].lines[0].get_ydata() == pytest.approx(run.objective)
    assert figures["links"].axes[0].lines[0].get_ydata() == pytest.approx([1, 0.1, 0.01])
    assert [bar.get_width() for bar in figures["gradients"].axes[0].patches] == [21, 21]


@pytest.mark.parametrize("name", ["no rounds", "one round", "all nan", "not finite", "markup"])
def test_figures_can_be_saved(pyplot, name):
    for figure in EDGE_CASES[name].plot().values():
        figure.savefig(BytesIO(), dpi=30)


def test_without_matplotlib_only_the_figures_are_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "SUCCESS" in page(history())
    with pytest.raises(ImportError, match=re.escape('pip install "openmdao_atc[plot]"')):
        history().plot()


def test_the_package_imports_without_matplotlib():
    # Blocked rather than looked for afterwards, since OpenMDAO imports it wherever it can.
    code = (
        "import sys; sys.modules['matplotlib'] = None; "
        "import openmdao_atc.reporting.figures, openmdao_atc.reporting.page"
    )
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-B", "-c", code], check=True, timeout=120, cwd=root)
