"""Run pieces of the model in order, each on its own ranks, and pass their values on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.executors.waves import in_waves
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.model.structure.wiring import Wiring
from openmdao_atc.numerics.arrays import Indices, Vector, join


@dataclass(frozen=True)
class Piece:
    components: frozenset[int]
    holders: frozenset[int]
    run: Callable[[], None]


class Relay:
    """Pieces that don't feed each other run at the same time."""

    def __init__(self, structure: Structure, wiring: Wiring, pieces: Sequence[Piece]) -> None:
        self._structure, self._wiring, self.pieces = structure, wiring, pieces
        self._waves: list[list[int]] = []

    def run(self, ranks: Ranks) -> None:
        if ranks.size == 1:
            for piece in self.pieces:
                piece.run()
            return
        self._waves = self._waves or self._order()
        for wave in self._waves:
            mine = [self.pieces[p] for p in wave if ranks.rank in self.pieces[p].holders]

            def work(mine: list[Piece] = mine) -> tuple[Indices, Vector]:
                for piece in mine:
                    piece.run()
                computed = join((self._structure.outputs_of(p.components) for p in mine), int)
                entries = self._wiring.here(computed)
                return entries, self._wiring.outputs[entries]

            self._wiring.take_in(ranks.gather("values", work))

    def _order(self) -> list[list[int]]:
        sources = self._structure.sources
        home = {k: p for p, piece in enumerate(self.pieces) for k in piece.components}
        needs = {
            p: {home[s] for k in piece.components for s in sources[k] if s in home}
            for p, piece in enumerate(self.pieces)
        }
        return in_waves({p: piece.holders for p, piece in enumerate(self.pieces)}, needs)
