"""The master problem: a mixed-integer linear program over choices and continuous variables.

Each element is one of its anchors' linear models, in Balas's (1985) convex hull of the disjunction.
What is positive is measured by its logarithm, in which a product of powers is linear.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product

import numpy as np
import scipy.sparse as sp

from openmdao_atc.methods.integer.catalogue import RELAXED, Design, Trial
from openmdao_atc.methods.integer.milp import Builder
from openmdao_atc.methods.integer.space import SearchSpace, TiedLinks
from openmdao_atc.methods.integer.tables import Option, Table
from openmdao_atc.numerics.arrays import Indices, Mask, Matrix, Sparse, Vector, join, locate, peaks
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.network import Network
from openmdao_atc.protocol.sample import Domain, Sample

# A function whose logarithm has a steeper slope is no product of powers, and is modelled as it is.
_STEEPEST = 6.0
# A copy may move so many radii, or it would hold back the design variables that drive it.
_COPY_RADIUS = 4.0
# Bounds up to so many scales apart set a variable's scale. Wider ones stand for no bounds.
_WIDE = 100.0
# Relative to the objective, what a unit of violation costs where the limits can't all be met.
_ELASTIC = 30.0
# HiGHS takes a problem of up to so many binaries whole. With more, it would hit its node limit.
_MOST_BINARIES = 100
# The shared variables' window then narrows, at most so many times and by this factor, until the
# relaxation leaves so few binaries fractional.
_NARROWINGS, _NARROWING, _FRACTIONAL = 7, 3.0, 40
# Where that window shows no gain, so many others are tried, these shares of the radius away.
_MOST_WINDOWS, _SIDESTEPS = 8, (0.1, -0.1, 0.3, -0.3)
# Relative to the objective, what such a large problem must promise. A near miss is always on offer.
_LEAST_GAIN = 5e-4


@dataclass(frozen=True)
class Proposal:
    trial: Trial
    #: The objective that the models expect, and the longest move of a design variable in radii.
    objective: float
    length: float


@dataclass(frozen=True)
class _Anchor:
    """One option's linear model."""

    element: int
    #: The places of its choices, or None where their effects add up.
    key: Option | None
    sample: Sample
    #: Its columns: whether it is taken, and the moves of these variables if it is.
    taken: int
    moves: Indices
    free: Indices
    #: Per such variable: whether it moves by its logarithm, and otherwise in what scale.
    is_logged: Mask
    scales: Vector

    def point(self, solution: Vector) -> Vector:
        x, moves = self.sample.x.copy(), solution[self.moves]
        start = x[self.free]
        x[self.free] = np.where(self.is_logged, start * np.exp(moves), start + moves * self.scales)
        return x


class MixedIntegerMaster:
    def __init__(
        self,
        space: SearchSpace,
        tables: Mapping[int, Table | None],
        centre: Design,
        radius: float,
        objective_reference: float,
    ) -> None:
        self._space = space
        self._catalogue = space.catalogue
        self._centre = centre
        self._radius = radius
        self._objective_reference = objective_reference
        self._program, self._anchors = Builder(), list[_Anchor]()
        #: The network's values, as terms in the columns.
        self._values: list[tuple[Indices, Indices, Vector]] = []
        #: Per anchor and shared variable: its slot, its columns, its value and its scale.
        self._shared: list[tuple[int, int, int, float, float]] = []
        links = space.links if isinstance(space.links, TiedLinks) else None
        self._is_logged = self._logged_values(links) if links else np.zeros(0, bool)
        self._picks = self._add_picks(tables)
        for e, element in enumerate(space.elements):
            if element.domain and (table := tables.get(e)):
                self._add_element(e, element.domain, table)
            elif links:
                self._add_opaque(e, links)
        self._terms = self._add_links(links.network) if links else sp.csr_matrix((0, 0))

    def propose(
        self, barred: Sequence[Indices], cutoff: float, is_elastic: bool
    ) -> Proposal | None:
        """The best that is none of the `barred`, in which a relaxed place stands for any."""
        cuts = []
        for places in barred:
            columns = [self._picks[j].get(int(k), -1) for j, k in enumerate(places) if k != RELAXED]
            if -1 not in columns:
                cuts.append(columns)
        solve = partial(self._program.solve, cuts, _ELASTIC * is_elastic)
        if self._program.binary_count <= _MOST_BINARIES or not self._shared:
            found = solve(cutoff=cutoff / self._objective_reference)
            return found and self._proposal(*found)
        # Mixtures of anchors hide their conflicts, the less so the narrower the shared variables'
        # window is. So relaxations lead the way, and branching only has to finish it.
        window, width = None, self._radius
        for _ in range(_NARROWINGS):
            if not (found := solve(window, is_relaxed=True)):
                return None
            middle = self._terms @ found[0][: self._terms.shape[1]]
            if window and self._program.fractional_count(found[0]) <= _FRACTIONAL:
                break
            window = self._window(middle, width := width / _NARROWING)
        if np.isfinite(cutoff):
            cutoff = min(cutoff, self._centre.objective - _LEAST_GAIN * self._objective_reference)
        for values in self._around(middle):
            if found := solve(self._window(values, width), gap=_LEAST_GAIN):
                rough = self._proposal(*found)
                if (best := self.estimate(rough.trial.places) or rough).objective <= cutoff:
                    return best
        return None

    def _around(self, values: Vector) -> Iterator[Vector]:
        """Those values, and then some with one shared variable moved to either side."""
        yield values
        slots, _, _, _, scales = map(np.array, zip(*self._shared))
        assert isinstance(self._space.links, TiedLinks)
        subjects = self._space.links.network.value_subjects[slots]
        moves = product(_SIDESTEPS, np.unique(subjects))
        for step, subject in islice(moves, _MOST_WINDOWS):
            moved, own = values.copy(), subjects == subject
            moved[slots[own]] = values[slots[own]] + step * self._radius * scales[own]
            yield moved

    def _window(self, values: Vector, width: float) -> Triplets:
        """Rows that keep each anchor's shared variables so near to these values of the network."""
        slots, moves, taken, starts, scales = map(np.array, zip(*self._shared))
        middle, rows = (values[slots] - starts) / scales, np.arange(2 * slots.size)
        terms = np.r_[np.repeat([1.0, -1.0], slots.size), -middle - width, middle - width]
        columns = np.r_[moves, moves, taken, taken]
        return Triplets(np.tile(rows, 2), columns, terms, (rows.size, self._program.width))

    def estimate(self, places: Indices) -> Proposal | None:
        """With just these places. None where they can't meet the limits."""
        taken = [self._picks[j].get(k) for j, k in enumerate(places.tolist())]
        if None in taken:
            return None
        wanted = [tuple(places[own].tolist()) for own, _ in self._catalogue.held]
        taken += [a.taken for a in self._anchors if a.key in (None, wanted[a.element])]
        moves = [a.moves for a in self._anchors if a.key not in (None, wanted[a.element])]
        found = self._program.solve_with(np.array(taken, int), join(moves, int))
        return None if found is None else self._proposal(*found)

    def _proposal(self, solution: Vector, objective: float) -> Proposal:
        centre, catalogue = self._centre, self._catalogue
        places = np.array([max(own, key=lambda k: solution[own[k]]) for own in self._picks], int)
        points, length = list(centre.points), 0.0
        for anchor in (a for a in self._anchors if solution[a.taken] > 0.5):
            e, domain = anchor.element, self._space.elements[anchor.element].domain
            assert domain
            x = np.clip(anchor.point(solution), domain.lower, domain.upper)
            moves = solution[anchor.moves][domain.is_design[anchor.free]]
            points[e], length = x, max(length, np.abs(moves).max(initial=0.0))
        points = [
            catalogue.with_places(e, x, places[catalogue.held[e][0]]) for e, x in enumerate(points)
        ]
        values = self._terms @ solution[: self._terms.shape[1]]
        values = np.where(self._is_logged, np.exp(values), values)
        trial = replace(centre.trial, places=places, points=points, values=values)
        return Proposal(trial, objective * self._objective_reference, length / self._radius)

    def _logged_values(self, links: TiedLinks) -> Mask:
        """The links among positive design variables, other than choices."""
        network = links.network
        is_plain = np.r_[links.lower <= 0, np.zeros(network.free.size, bool)]
        for element, (_, at) in zip(self._space.elements, self._catalogue.held):
            is_plain[element.slots] |= np.isin(element.slot_variables, at)
        is_plain |= self._centre.values <= 0
        subjects = network.value_subjects
        return np.logical_not(peaks(subjects, is_plain, network.rows)[subjects])

    def _add_links(self, network: Network) -> Sparse:
        """Returns the matrix that gives the network's values from the columns."""
        free = self._program.columns(np.zeros(network.free.size), network.lower, network.upper)
        self._values.append((network.free, free, np.ones(free.size)))
        rows, columns, terms = (np.concatenate(own) for own in zip(*self._values))
        shape = self._centre.values.size, self._program.width
        values = sp.csr_matrix((terms, (rows, columns)), shape)
        self._program.rows(Triplets.of(network.matrix @ values), 0.0, 0.0, is_elastic=True)
        return values

    def _add_picks(self, tables: Mapping[int, Table | None]) -> list[dict[int, int]]:
        """Per choice and place, a column that says whether it is taken."""
        catalogue, places = self._catalogue, self._catalogue.places(self._centre.points)
        known: list[set[int] | None] = [None] * places.size
        for e, (choices, _) in enumerate(catalogue.held):
            if not (table := tables.get(e)):
                continue
            for k, j in enumerate(choices.tolist()):
                own = {key[k] for key in table.anchors if key}
                own |= {place for choice, place in table.effects if choice == j}
                known[j] = own if known[j] is None else own & known[j]
        picks = []
        for j, shown in enumerate(known):
            listed = sorted(catalogue.near(j, places[j]) if shown is None else shown)
            columns = self._program.binaries(np.zeros(len(listed)))
            self._program.sum_is(columns, 1.0)
            picks.append(dict(zip(listed, columns.tolist())))
        return picks

    def _add_opaque(self, e: int, links: TiedLinks) -> None:
        """An element without a table is taken to be linear, with its multipliers as slopes."""
        element, centre = self._space.elements[e], self._centre
        slots = element.slots
        values, is_logged = centre.values[slots], self._is_logged[slots]
        scales = np.where(is_logged, 1.0, np.maximum(np.abs(values), 1.0))
        multipliers = -(centre.multipliers @ links.network.matrix)[slots]
        with np.errstate(divide="ignore", invalid="ignore"):
            here, lower, upper = (
                np.where(is_logged, np.log(own), own)
                for own in (values, links.lower[slots], links.upper[slots])
            )
        is_chosen = np.isin(element.slot_variables, self._catalogue.held[e][1])
        least = np.where(is_chosen, -np.inf, np.clip((lower - here) / scales, -self._radius, 0.0))
        most = np.where(is_chosen, np.inf, np.clip((upper - here) / scales, 0.0, self._radius))
        costs = (
            multipliers
            * np.where(is_logged, values, scales)
            * ~is_chosen
            / self._objective_reference
        )
        [one] = self._program.columns(
            np.array([centre.objectives[e] / self._objective_reference]), 1.0, 1.0
        )
        moves = self._program.columns(costs, least, most)
        self._values += [(slots, moves, scales), (slots, np.full(slots.size, one), here)]

    def _add_element(self, e: int, domain: Domain, table: Table) -> None:
        choices, at = self._catalogue.held[e]
        element, x = self._space.elements[e], self._centre.points[e]
        slots, scales = element.slots, element.scales
        held, is_linked = element.slot_variables, np.zeros(x.size + 1, bool)
        is_logged = np.r_[domain.is_design & (domain.lower > 0), False]
        is_logged[held], is_linked[held] = self._is_logged[slots], True
        free = np.setdiff1d(np.flatnonzero(domain.lower < domain.upper), at)
        width, scales = domain.upper - domain.lower, np.maximum(scales, np.abs(x))
        scales = np.where(width < _WIDE * scales, np.clip(scales, width / 2, width), scales)
        step_length = self._radius * np.where(domain.is_design, 1.0, _COPY_RADIUS)
        taken = {}
        for key, sample in table.anchors.items():
            if key is None or all(k in self._picks[j] for j, k in zip(choices, key)):
                # A link's trust region is the same for all of its holders.
                middle = np.where(is_linked[:-1] & domain.is_design, x, sample.x)[free]
                logged, scale, start = is_logged[free], scales[free], sample.x[free]
                with np.errstate(divide="ignore", invalid="ignore"):
                    lower, middle, upper = (
                        np.where(logged, np.log(own / start), (own - start) / scale)
                        for own in (domain.lower[free], middle, domain.upper[free])
                    )
                box = np.clip(
                    [middle - step_length[free], middle + step_length[free]], lower, upper
                )
                slopes = sample.jacobian.with_columns(np.isin(np.arange(x.size), free))
                slopes = slopes.scaled(1.0, np.where(logged, start, scale))
                [one], moves = self._add_columns(sample, slopes, box, key is None)
                anchor = _Anchor(e, key, sample, one, moves, free, logged, scale)
                self._add_functions(anchor, domain, slopes, table)
                self._anchors.append(anchor)
                taken[key] = one
                for slot, k in zip(slots, locate(held, free)) if key else ():
                    if k >= 0 and domain.is_design[free[k]]:
                        unit = (np.log(start[k]), 1.0) if logged[k] else (start[k], scale[k])
                        self._shared.append((slot, moves[k], one, *unit))
        if None not in taken:
            self._program.sum_is(np.array(list(taken.values()), int), 1.0)
            for k, j in enumerate(choices):
                for place, pick in self._picks[j].items():
                    own = [column for key, column in taken.items() if key and key[k] == place]
                    self._program.sum_is(np.array(own, int), 0.0, less=pick)

    def _add_columns(
        self, sample: Sample, slopes: Triplets, box: Matrix, is_only: bool
    ) -> tuple[Indices, Indices]:
        program, cost = self._program, np.array([sample.objective / self._objective_reference])
        costs = slopes.row(0) / self._objective_reference
        if is_only:
            return program.columns(cost, 1.0, 1.0), program.columns(costs, *box)
        one = program.binaries(cost)
        moves = program.columns(costs, np.minimum(box[0], 0.0), np.maximum(box[1], 0.0))
        rows = np.tile(np.arange(moves.size), 2)
        for sign, side in zip((-1.0, 1.0), box):
            terms = sign * np.r_[np.ones(moves.size), -side]
            columns = np.r_[moves, np.full(moves.size, one[0])]
            program.rows(Triplets(rows, columns, terms, (moves.size, program.width)), -np.inf, 0.0)
        return one, moves

    def _add_functions(
        self, anchor: _Anchor, domain: Domain, slopes: Triplets, table: Table
    ) -> None:
        sample, program, count = anchor.sample, self._program, anchor.sample.constraint_count
        effects = {
            self._picks[j][k]: own for (j, k), own in table.effects.items() if k in self._picks[j]
        }
        picks = np.array(list(effects), int)
        tabled = np.array(list(effects.values())).reshape(picks.size, sample.values.size).T
        program.add_costs(picks, (tabled[0] - sample.objective) / self._objective_reference)

        def terms(rows: Indices, here: Vector, factors: Vector, changes: Matrix) -> Triplets:
            own = Triplets.of(slopes.tocsr()[rows]).scaled(factors)
            extra = Triplets.of(changes)
            return Triplets(
                np.r_[np.arange(rows.size), own.rows, extra.rows],
                np.r_[
                    np.full(rows.size, anchor.taken),
                    anchor.moves[own.columns],
                    picks[extra.columns],
                ],
                np.r_[here, own.values, extra.values],
                (rows.size, program.width),
            )

        steepness, is_equality = (
            slopes.row_peaks(),
            domain.constraint_lower == domain.constraint_upper,
        )
        for sign, limits in ((-1.0, domain.constraint_lower), (1.0, domain.constraint_upper)):
            own = np.flatnonzero(np.isfinite(limits))
            rows, limit = 1 + own, limits[own]
            value, others = sample.values[rows], tabled[rows]
            is_logged = (value * limit > 0) & (others * limit[:, None] > 0).all(axis=1)
            is_logged &= (steepness[rows] < _STEEPEST * np.abs(value)) & ~is_equality[own]
            with np.errstate(divide="ignore", invalid="ignore"):
                here = np.where(is_logged, limit * np.log(value / limit), value - limit)
                changes = limit[:, None] * np.log(others / value[:, None])
                factors = np.where(is_logged, limit / value, 1.0)
            changes = np.where(is_logged[:, None], changes, others - value[:, None])
            program.rows(
                terms(rows, here, factors, changes).scaled(sign), -np.inf, 0.0, is_elastic=True
            )

        slots = self._space.elements[anchor.element].slots
        rows = np.arange(1 + count, sample.values.size)
        value, is_logged = sample.slots, self._is_logged[slots]
        with np.errstate(divide="ignore", invalid="ignore"):
            here, factors = np.where(is_logged, [np.log(value), 1 / value], [value, 1 + 0 * value])
        found = terms(rows, here, factors, tabled[rows] - value[:, None])
        self._values.append((slots[found.rows], found.columns, found.values))
