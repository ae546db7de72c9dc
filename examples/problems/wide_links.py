"""Three teams that each read all the others' outputs, after Tedford and Martins (2010).

    minimize  z·z + Σ yᵢ·yᵢ   subject to   yᵢ ≥ tᵢ,   y = a + B z + C x + D y

The problem is convex, and `D` has a spectral radius of 0.9. Only its width makes it hard.
"""

import numpy as np
import openmdao.api as om
from scipy.linalg import block_diag
from scipy.optimize import minimize

from openmdao_atc import PrivateElement

_TEAMS, _SHARED, _OWN = 3, 5, 10


class _Discipline(om.ExplicitComponent):
    def __init__(self, output: str, constant: np.ndarray, slopes: dict[str, np.ndarray]) -> None:
        super().__init__()
        self._output, self._constant, self._slopes = output, constant, slopes

    def setup(self) -> None:
        self.add_output(self._output, self._constant)
        self.add_output("cost")
        self.declare_partials("cost", "*")
        for name, slopes in self._slopes.items():
            self.add_input(name, np.full(slopes.shape[1], 0.5))
            self.declare_partials(self._output, name, val=slopes)

    def _y(self, inputs) -> np.ndarray:
        return self._constant + sum(own @ inputs[name] for name, own in self._slopes.items())

    def compute(self, inputs, outputs) -> None:
        outputs[self._output] = y = self._y(inputs)
        outputs["cost"] = y @ y + inputs["z"] @ inputs["z"] / _TEAMS

    def compute_partials(self, inputs, partials) -> None:
        y = self._y(inputs)
        for name, slopes in self._slopes.items():
            partials["cost", name] = 2 * y @ slopes
        partials["cost", "z"] += 2 * inputs["z"] / _TEAMS


def wide_links(entries: int, seed: int = 0) -> tuple[om.Problem, float]:
    """With about so many link entries per team. Returns the all-in-one optimum too."""
    random, width = np.random.default_rng(seed), (entries - _SHARED) // _TEAMS
    size, spans = _TEAMS * width, [slice(k * width, (k + 1) * width) for k in range(_TEAMS)]
    coupling = random.normal(size=(size, size))
    for span in spans:
        coupling[span, span] = 0.0
    coupling *= 0.9 / np.abs(np.linalg.eigvals(coupling)).max()
    constant, shared = random.random(size), random.uniform(-1, 1, (size, _SHARED))
    own = random.uniform(-1, 1, (_TEAMS, width, _OWN))
    solved = np.linalg.solve(np.eye(size) - coupling, np.c_[constant, shared, block_diag(*own)])
    offset, slopes = solved[:, 0], solved[:, 1:]
    least = offset + slopes @ random.random(slopes.shape[1]) - random.uniform(0.1, 2.0, size)

    prob, names = om.Problem(reports=False), [f"y{k}" for k in range(_TEAMS)]
    for k, span in enumerate(spans):
        others = {names[j]: coupling[span, spans[j]] for j in range(_TEAMS) if j != k}
        analysis = _Discipline(names[k], constant[span], {"x": own[k], "z": shared[span], **others})
        team = om.Problem(reports=False)
        team.model.add_subsystem("analysis", analysis, promotes=["*"])
        team.model.add_design_var("x", lower=0.0, upper=1.0)
        team.model.add_constraint(names[k], lower=least[span])
        team.model.add_objective("cost")
        element = PrivateElement(team, ["z", *others], [names[k]])
        prob.model.add_subsystem(f"team{k}", element, promotes=["z", *names])
    prob.model.add_design_var("z", lower=0.0, upper=1.0)
    prob.model.nonlinear_solver = om.NonlinearBlockGS(
        atol=1e-10, rtol=1e-13, maxiter=500, iprint=-1
    )

    is_shared = np.arange(slopes.shape[1]) < _SHARED
    best = minimize(
        lambda x: np.sum((offset + slopes @ x) ** 2) + x[is_shared] @ x[is_shared],
        np.full(slopes.shape[1], 0.5),
        jac=lambda x: 2 * (offset + slopes @ x) @ slopes + 2 * x * is_shared,
        bounds=[(0, 1)] * slopes.shape[1],
        constraints={
            "type": "ineq",
            "fun": lambda x: offset + slopes @ x - least,
            "jac": lambda _: slopes,
        },
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return prob, best.fun
