"""Order work so that ranks do it side by side, and never wait for each other in vain."""

from collections.abc import Mapping, Set


def in_waves(
    holders: Mapping[int, frozenset[int]], needs: Mapping[int, Set[int]] | None = None
) -> list[list[int]]:
    """Split the jobs, in order, at each point where all ranks must meet.

    Within a wave, two jobs have the same ranks or none in common. So a rank that stops at an error
    leaves nobody waiting inside a later job. `needs` has the jobs whose results each job reads.
    """
    waves: list[list[int]] = []
    crews: dict[frozenset[int], set[int]] = {}
    for job, ranks in holders.items():
        wanted = needs[job] if needs else set()
        fits = all(
            crew == ranks or (crew.isdisjoint(ranks) and jobs.isdisjoint(wanted))
            for crew, jobs in crews.items()
        )
        if not (waves and fits):
            waves.append([])
            crews = {}
        waves[-1].append(job)
        crews.setdefault(ranks, set()).add(job)
    return waves
