"""What the command line asked for."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import problems

from .files import chain_member, family_member
from .measure import ALL_IN_ONE, Job, Measurement, Source, measure
from .processes import isolated


@dataclass(frozen=True)
class Settings:
    drivers: list[str]
    sizes: list[int]
    points: list[int]
    seed: int
    models: list[Path]
    family: Path | None
    quick: bool
    chain_file: Path | None
    every: int
    plots: Path | None
    libraries: list[str]
    repeats: int
    rings: tuple[int, int] = (100, 1000)
    #: The design variables of each element of the family.
    size: int = 20
    #: The genetic algorithm's evaluations.
    budget: int = 20_000
    grids: Path | None = None

    def chain(self, phases: int, segments: int) -> Source:
        make = partial(chain_member, self.chain_file) if self.chain_file else problems.chain
        return partial(make, phases, segments)

    def plot(self, name: str) -> Path:
        assert self.plots
        self.plots.mkdir(parents=True, exist_ok=True)
        return self.plots / f"{name}.png"

    def member(self, elements: int, delay: float = 0.0) -> Source:
        """One model of the growing family."""
        make = partial(family_member, self.family) if self.family else problems.network
        return partial(make, elements, 2 if self.quick else self.size, self.seed, delay)

    def run(self, job: Job) -> Measurement:
        return isolated(partial(measure, job), fork=self.quick)

    def fastest(self, *jobs: Job) -> list[Measurement]:
        """Each job's fastest run. The jobs take turns, so that a slow spell falls on all."""
        turns = [[self.run(job) for job in jobs] for _ in range(self.repeats)]
        return [min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True)]

    def compare(self, source: Source, all_in_one: bool = True) -> dict[str, Measurement]:
        """Solve one model with each solver in turn."""
        solvers = [ALL_IN_ONE, *self.drivers] if all_in_one else self.drivers
        return {solver: self.run(Job(source, solver)) for solver in solvers}
