"""AC optimal power flow with a team per area, from a case file in MATPOWER's format.

An area has the balance of its buses and the limits at its ends of the lines. The voltages at both
ends of each line between two areas are shared.
"""

import re
from pathlib import Path

import numpy as np
import openmdao.api as om

from openmdao_atc import PrivateElement


class _Case:
    """Powers are per unit. Each line is listed twice, once from either end."""

    def __init__(self, path: Path) -> None:
        text = re.sub(r"%.*", "", path.read_text(encoding="utf-8"))

        def table(name: str) -> np.ndarray:
            rows = text.split(f"mpc.{name} = [")[1].partition("]")[0]
            return np.loadtxt(rows.replace(";", "").splitlines(), ndmin=2)

        self.base = float(text.split("mpc.baseMVA =")[1].partition(";")[0])
        self.buses, generators, lines = table("bus"), table("gen"), table("branch")
        is_on, lines = generators[:, 7] > 0, lines[lines[:, 10] > 0]
        self.generators, self.costs = generators[is_on], table("gencost")[is_on, 4:7]
        self.sites = np.searchsorted(self.buses[:, 0], self.generators[:, 0])
        self.near, self.far = np.searchsorted(
            self.buses[:, 0], np.r_[lines[:, :2], lines[:, 1::-1]]
        ).T
        series, shunt = 1 / (lines[:, 2] + 1j * lines[:, 3]), 0.5j * lines[:, 4]
        ratio = np.where(lines[:, 8], lines[:, 8], 1.0) * np.exp(1j * np.radians(lines[:, 9]))
        self.to_near = np.r_[(series + shunt) / np.abs(ratio) ** 2, series + shunt]
        self.to_far = -np.r_[series / ratio.conj(), series / ratio]
        self.ratings = np.tile(lines[:, 5], 2) / self.base
        self.angles = np.radians(np.r_[lines[:, 12], -lines[:, 11]])

    def declare(self, model: om.Group, bus: int) -> None:
        """The reference bus's angle stays zero."""
        model.add_design_var(f"voltage{bus}", lower=self.buses[bus, 12], upper=self.buses[bus, 11])
        most = np.pi * (self.buses[bus, 1] != 3)
        model.add_design_var(f"angle{bus}", lower=-most, upper=most)


class _Area(om.ExplicitComponent):
    def __init__(self, case: _Case, is_own: np.ndarray) -> None:
        super().__init__()
        self.case, self.own = case, np.flatnonzero(is_own)
        self.lines, self.generators = (
            np.flatnonzero(is_own[case.near]),
            np.flatnonzero(is_own[case.sites]),
        )
        self.buses = np.union1d(self.own, case.far[self.lines])
        # Per kind of power, each generator's least and most.
        self.limits = case.generators[self.generators][:, [[9, 8], [4, 3]]].T / case.base

    def setup(self) -> None:
        for bus in self.buses:
            self.add_input(f"voltage{bus}", 1.0)
            self.add_input(f"angle{bus}", 0.0)
        if self.generators.size:
            self.add_input("power", self.limits.mean(axis=0))
        self.add_output("cost")
        self.add_output("balance", shape=(2, self.own.size))
        self.add_output("excess", shape=(2, self.lines.size))
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs) -> None:
        case, lines, own = self.case, self.lines, self.own
        voltage, angle = np.zeros((2, len(case.buses)), inputs.asarray().dtype)
        voltage[self.buses] = [inputs[f"voltage{bus}"][0] for bus in self.buses]
        angle[self.buses] = [inputs[f"angle{bus}"][0] for bus in self.buses]
        near, far, first, second = (
            case.near[lines],
            case.far[lines],
            case.to_near[lines],
            case.to_far[lines],
        )
        lead, product = angle[near] - angle[far], voltage[near] * voltage[far]
        cos, sin, square = product * np.cos(lead), product * np.sin(lead), voltage[near] ** 2
        flows = np.array(
            [
                first.real * square + second.real * cos + second.imag * sin,
                -first.imag * square + second.real * sin - second.imag * cos,
            ]
        )
        power = inputs["power"] if self.generators.size else np.zeros((2, 0))
        loads = case.buses[own, 2:4].T + case.buses[own, 4:6].T * [[1], [-1]] * voltage[own] ** 2
        fed = power @ (case.sites[self.generators, None] == own)
        outputs["balance"] = flows @ (near[:, None] == own) + loads / case.base - fed
        outputs["excess"] = [
            (flows**2).sum(axis=0) / case.ratings[lines] ** 2 - 1,
            lead - case.angles[lines],
        ]
        megawatts = case.base * power[0]
        outputs["cost"] = np.sum(
            case.costs[self.generators].T * [megawatts**2, megawatts, 1 + 0 * megawatts]
        )


def power_flow(path: Path, areas: list[int] | None = None) -> om.Problem:
    """`areas` has a number per bus. Without it, the file's areas are taken."""
    case, prob = _Case(path), om.Problem(reports=False)
    of_buses = case.buses[:, 6] if areas is None else np.array(areas)
    border = np.unique(case.near[of_buses[case.near] != of_buses[case.far]])
    for k, number in enumerate(np.unique(of_buses)):
        area, team = _Area(case, of_buses == number), om.Problem(reports=False)
        team.model.add_subsystem("area", area, promotes=["*"])
        for bus in np.setdiff1d(area.buses, border):
            case.declare(team.model, bus)
        if area.generators.size:
            team.model.add_design_var(
                "power", lower=area.limits[0].ravel(), upper=area.limits[1].ravel()
            )
            team.model.add_objective("cost")
        team.model.add_constraint("balance", equals=0.0)
        team.model.add_constraint("excess", upper=0.0)
        links = [
            f"{kind}{bus}"
            for bus in np.intersect1d(area.buses, border)
            for kind in ("voltage", "angle")
        ]
        prob.model.add_subsystem(f"area{k}", PrivateElement(team, links), promotes=links)
    for bus in border:
        case.declare(prob.model, bus)
    return prob
