"""What each MPI rank runs: it reads a pickled job, and rank 0 replaces it with the result."""

import pickle
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

from .measure import measure


def main(file: Path) -> None:
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    parts = world.gather(measure(pickle.loads(file.read_bytes()), world.Barrier))
    if world.rank == 0:
        whole = replace(
            next((part for part in parts if not part.succeeded), parts[0]),
            evaluations=sum((part.evaluations for part in parts), Counter()),
            gradients=sum((part.gradients for part in parts), Counter()),
            products=sum(part.products for part in parts),
            linear_solves=sum(part.linear_solves for part in parts),
            added=max(part.added for part in parts),
            seconds=max(part.seconds for part in parts),
            peak=max(part.peak for part in parts),
            rise=max(part.rise for part in parts),
        )
        file.write_bytes(pickle.dumps(whole))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
