"""What a team keeps on its own side: its designs, and what a later process needs to go on."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from openmdao_atc.errors import LinkError
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.protocol.packing import dumps, loads


@dataclass(frozen=True)
class Supplied:
    """Where a team within this one stands."""

    design: str
    #: Its inputs, its outputs and its objective.
    known: list[float]
    #: The offer that its choices come from. Empty for those that it began with.
    choices: str


@dataclass(frozen=True)
class StoredDesign:
    #: Each variable's flat values by its name. Format 3 has one list, in the order of the entries.
    variables: dict[str, list[float]] | list[float]
    #: By the path of their `PrivateElement`.
    suppliers: dict[str, Supplied]


class Designs:
    """By token, `<run>-<round>`. Each run has a file with a line per round."""

    def __init__(self, folder: Path, ranks: Ranks) -> None:
        self._folder, self._ranks = folder, ranks
        self._known: dict[str, StoredDesign] = {}

    def store(self, token: str, design: StoredDesign) -> None:
        """Raises `LinkError` if the file fails."""
        self.amend(token, design)
        suppliers = {path: asdict(own) for path, own in design.suppliers.items()}
        line = json.dumps([token, design.variables, *([suppliers] if suppliers else [])])

        def append() -> None:
            with self._file(token, "jsonl").open("a") as file:
                file.write(f"\n{line}")

        self._write(append)

    def amend(self, token: str, design: StoredDesign) -> None:
        """The same, but only for as long as this process lives."""
        self._known[token] = design

    def get(self, token: str) -> StoredDesign:
        if not self.has(token):
            raise LinkError(
                f"its design {token} is not in {self._folder}. Put that folder back as it was, or "
                "begin anew with a new PrivateElement and no restart."
            )
        return self._known[token]

    def has(self, token: str) -> bool:
        for line in self._read(token, "jsonl").splitlines() if token not in self._known else ():
            with suppress(ValueError, TypeError):  # A kill may have cut one short.
                name, variables, *more = json.loads(line)
                suppliers = {path: Supplied(**own) for found in more for path, own in found.items()}
                self._known[name] = StoredDesign(variables, suppliers)
        return token in self._known

    def note(self, token: str, kind: str, parts: dict[str, Any]) -> None:
        """It takes the place of that run's last note of this kind."""

        def replace() -> None:
            draft = self._file(token, f"{kind}.draft")
            draft.write_text(dumps(parts | {"token": token}))
            draft.replace(self._file(token, f"{kind}.json"))

        self._write(replace)

    def last_note(self, token: str, kind: str) -> dict[str, Any] | None:
        try:
            return loads(self._read(token, f"{kind}.json").decode())
        except ValueError:  # There is none, and the team only learns anew.
            return None

    def _file(self, token: str, suffix: str) -> Path:
        return self._folder / f"{token.partition('-')[0]}.{suffix}"

    def _read(self, token: str, suffix: str) -> bytes:
        def read() -> bytes:
            with suppress(OSError):
                return self._file(token, suffix).read_bytes()
            return b""

        return self._ranks.on_first("designs", read)

    def _write(self, write: Callable[[], None]) -> None:
        def in_folder() -> None:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                write()
            except OSError as error:
                raise LinkError(
                    f"its design can't be stored in {self._folder}: {error.strerror}. Make room "
                    "there, or make that folder writable."
                ) from error

        self._ranks.on_first("designs", in_folder)
