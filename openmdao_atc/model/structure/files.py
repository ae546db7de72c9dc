"""Which components may pass data to which in files, where no connection shows it."""

from collections import defaultdict
from collections.abc import Sequence

from openmdao_atc.model.structure.inventory import Part


def file_sources(parts: Sequence[Sequence[Part]]) -> list[frozenset[int]]:
    """Per component, given by its parts in the order of running, the earlier ones that it may read.

    Those are the writers of the files that it declares, and its Group's `always_opt` components.
    """
    writers: dict[str, set[int]] = defaultdict(set)
    always: dict[int, str] = {}
    found = []
    for k, own in enumerate(parts):
        sources = {j for part in own for file in part.files_read for j in writers[file]}
        if any(part.runs_users_code for part in own):
            sources |= {j for j, group in always.items() if own[0].path.startswith(group)}
        found.append(frozenset(sources))
        for part in own:
            for file in part.files_written:
                writers[file] = {k}
            if part.always_runs:
                always[k] = part.path[: part.path.rfind(".") + 1]
    return found
