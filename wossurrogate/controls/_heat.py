"""The control for a horizon: a sum of heat kernels, fitted to the boundary and terminal data.

A steady control or a polynomial takes the source. Each stage then offers many terms: some that span
whole faces, kinks and spheres, which are all that plain options, bricks and balls need, and some
drawn at random about the places and times that the last stage missed. Forward selection keeps those
that repay their evaluation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._costs import least_squares as least_squares_cost
from ..problems import PreparedProblem
from ..walks import Walker
from ._basis import FitOperator
from ._control import Control
from ._heat_kernels import N_POWERS, N_RAMPS, POWER_COST, HeatKernels, Terms
from ._heat_region import TUNING as REGION_TUNING
from ._heat_region import Planes, Region
from ._rows import Rows
from ._sources import particular_solutions
from ._stages import Budget, Effort, Fit, Judge, Pilot, Proposal, StoppingRule, fit_in_stages


@dataclass(frozen=True)
class HeatTuning:
    #: The most columns that each stage may choose.
    quotas: tuple[int, ...] = (44, 64, 100, 150, 220, 320, 450, 600)
    #: Columns are chosen on this many rows each, and their coefficients are fitted on more.
    rows_to_choose: int = 6
    rows_to_fit: int = 16
    fewest_rows: int = 400
    rows_around_a_term: int = 4
    #: This fraction of the rows to choose on are those that the last stage missed most.
    worst_fraction: float = 0.2
    #: Whatever they gain, the columns make a walk no more than this many times slower.
    slowest: float = 10.0
    #: New terms are drawn about so many places for each column. They are no narrower than the tiles
    #: of so many columns into which the length of diffusion would be cut, and no wider than this.
    places_per_column: float = 0.3
    columns_in_a_tile: float = 4.0
    widest: float = 2.0
    #: A Gaussian this many widths outside the domain is below 1e-21 within it.
    widths_outside: float = 10.0
    #: A plane is beside a wall within this fraction of the length of diffusion, at one of so many
    #: places, and lies along it above this cosine.
    beside_a_wall: float = 0.05
    n_walls: int = 512
    along_a_wall: float = 0.9
    #: Planes that meet at a smaller sine than this are taken for one.
    least_sine: float = 0.3
    #: Along a sphere, a term falls off by e to at most twice this power.
    steepest_arc: float = 16.0
    #: The most terms for edges, for images in faces, and for spheres about a round boundary.
    most_edges: int = 200
    most_images: int = 120
    n_spheres: int = 36
    #: About a round kink: from and to which fraction of its radius, and how many on each side.
    beside_a_round_kink: tuple[float, float, int] = (2e-3, 0.99, 14)
    #: A steady solution is a good start if this fraction of the walks leaves or is killed in time.
    steady_fraction: float = 0.3
    #: The pilot's operations, and the range of its walks.
    pilot_operations: float = 2e6
    pilot_walks: tuple[int, int] = (256, 2048)


TUNING = HeatTuning()
#: Quasi-random walks, which a control replaces, gain about 2. The selection's normal equations
#: resolve a gain of little more than 1e12.
RULE = StoppingRule(patience=2, least_gain=2.0, largest_gain=1e12)
# The fraction of the places that gets a term of a kind. The fit is not sensitive to these.
_OFTEN = 0.7
_HALF = 0.5
_SELDOM = 0.3
# The normal equations resolve no smaller fraction of a column's, or the values', sum of squares.
_RESOLUTION = 1e-13
# The same, of the sum of squares that a column would have if it were 1 at every row.
_FLOOR = 1e-18


def fit_heat(
    problem: PreparedProblem,
    walker: Walker,
    effort: Effort,
    rng: np.random.Generator,
    source_varies_in_time: bool,
    fit_steady: Callable[[FitOperator], Control | None] | None,
) -> Control | None:
    """A control for a problem with a horizon, if one pays. Steady data give `fit_steady`."""
    budget = Budget(walker, effort, RULE)
    region = Region(problem, walker, rng)
    each = walker.cost(effort.steps_per_walk)
    n_walks = int(np.clip(TUNING.pilot_operations / each, *TUNING.pilot_walks))
    budget.spent += n_walks * each
    pilot = Pilot(region, n_walks, region.max_steps)
    judge = Judge(pilot, region.even(TUNING.fewest_rows), budget)
    if not judge.plain.loss:
        return None
    steady = None
    if fit_steady is not None and pilot.lasting < 1 - TUNING.steady_fraction:
        steady = fit_steady(region.operator)
    known = region.nothing
    if steady is not None:  # It takes care of the source, and of singularities that last.
        known = replace(steady, problem=problem)
    else:
        most_spent = budget.spent + budget.left / 3
        for closer in particular_solutions(region, budget, source_varies_in_time):
            known = closer
            if budget.spent > most_spent:
                break
    known = replace(known, rounding=known.rounding + region.sliver * judge.scale)
    return fit_in_stages(HeatRefiner(region, known, judge), judge)


class HeatRefiner:
    """Each stage chooses afresh from the last one's terms and from new ones."""

    method = "heat kernels"

    def __init__(self, region: Region, known: Control, judge: Judge) -> None:
        self._region = region
        self._known = known
        self._judge = judge
        self._stage = 0
        self._walls = region.wall_tangents(TUNING.n_walls)
        self._wide = wide_terms(region)
        self._rows = self._fresh_rows(2 * TUNING.fewest_rows)
        # Steps (m = 0) come first. Where they are exact, higher powers would only imitate them.
        self._terms = self._wide.replace(
            first_powers=self._wide.first_powers & (np.arange(N_POWERS) == 0)
        )

    def propose(self, last: Fit | None) -> Proposal | None:
        if last is not None and last.is_exact:
            return None
        region = self._region
        offered, rows = (self._terms, self._rows) if last is None else self._offer(last)
        cost = _stage_cost(self._stage, len(rows), int(offered.first_powers.sum()))
        offered = _without_steps_along(offered, self._walls, TUNING.beside_a_wall * region.spread)
        self._terms = terms = self._chosen(offered, rows)

        lacking = _n_rows(self._stage, TUNING.rows_to_fit) - len(self._rows)
        self._rows = Rows.joined(self._rows, self._fresh_rows(max(lacking, TUNING.fewest_rows)))
        # A narrow term may have been chosen for its tail, and be large where no row is yet.
        narrow = np.flatnonzero((terms.precisions > 1) & (terms.radii == 0))
        near = terms.take(narrow.repeat(TUNING.rows_around_a_term))
        rows = Rows.joined(
            self._rows, region.around(near.centres, near.precisions**-0.5, near.onsets)
        )
        basis = HeatKernels(region.operator, terms)
        return Proposal(
            self._known,
            [basis] if basis.size else [],
            training=rows,
            validation=rows.take(slice(0)),
            cost=cost,
            rounding=basis.relative_rounding,
            least_size=self._least_sizes(terms, rows),
        )

    def next_cost(self, last: Fit) -> float:
        stage = self._stage + 1
        if stage == len(TUNING.quotas):
            return math.inf
        n_offered = 2 * TUNING.quotas[stage]
        return _stage_cost(stage, _n_rows(stage, TUNING.rows_to_choose), n_offered)

    def _offer(self, last: Fit) -> tuple[Terms, Rows]:
        """The terms for the next stage to choose from, and the rows to choose on."""
        region = self._region
        rng = region.rng
        errors = np.abs(last.misfits)
        n_tiles = TUNING.quotas[self._stage] / TUNING.columns_in_a_tile
        finest = min(region.spread, 0.5) / n_tiles ** (1 / max(region.operator.dim, 1.5))
        self._stage += 1
        quota = TUNING.quotas[self._stage]

        chances = (errors / errors.max()) ** 1.5
        missed = rng.choice(
            len(errors), int(TUNING.places_per_column * quota), p=chances / chances.sum()
        )
        local = LocalTerms(region).near(last.rows.places[missed], finest)
        again = rng.permutation(len(self._wide))[: quota // 2 if self._stage > 1 else None]
        count = _n_rows(self._stage, TUNING.rows_to_choose)
        worst = np.argsort(-errors)[: int(count * TUNING.worst_fraction)]
        rows = last.rows.take(np.union1d(worst, rng.permutation(len(errors))[:count]))
        return Terms.joined(self._terms, self._wide.take(again), *local), rows

    def _fresh_rows(self, count: int) -> Rows:
        """The ends of walks alone would leave the fit free wherever few walks go."""
        region = self._region
        walked = region.walked(int(count / 3 / (1 + self._judge.pilot.contacts_per_walk)))
        return Rows.joined(walked, region.even(count // 2), region.graded(count // 6))

    def _least_sizes(self, terms: Terms, rows: Rows) -> Floats:
        """A term is about 1 at its centre, whether or not a row is there."""
        levels = self._region.levels(terms.centres[np.nonzero(terms.first_powers)[0]])
        levels = np.minimum(levels, self._region.levels(rows.places).max())
        return rows.forms[rows.is_value, 0].max() / levels

    def _chosen(self, terms: Terms, rows: Rows) -> Terms:
        judge = self._judge
        columns = rows.left_sides(HeatKernels(self._region.operator, terms).apply)
        sizes = np.maximum(columns.max(axis=1), -columns.min(axis=1))
        columns[sizes > 1e100 * rows.forms[:, 0].max()] = 0.0  # It might overflow between the rows.
        columns /= np.maximum(sizes, self._least_sizes(terms, rows))[:, None]
        values = rows.misfits(self._known) / judge.scale
        cost = judge.walk_cost(self._known) / judge.values_per_walk
        chosen = _select_columns(columns, values, terms, cost, TUNING.quotas[self._stage])
        is_used = np.zeros(terms.first_powers.shape, bool)
        is_used.flat[np.flatnonzero(terms.first_powers)[chosen]] = True
        return terms.replace(first_powers=is_used).take(is_used.any(axis=1))


def _select_columns(
    columns: Floats, values: Floats, terms: Terms, walk_cost: float, most: int
) -> Integers:
    """Forward selection: the columns that about minimise (the walk's cost + theirs) × residual².

    A term's cost is paid once for all its columns, which reach about 1. Each step takes the column
    that removes most of the residual for its cost, and is a step of a pivoted Cholesky
    factorisation.
    """
    gram = columns @ columns.T
    products = columns @ values
    norms = np.diag(gram).copy()
    ridge = _RESOLUTION * norms + _FLOOR * len(values)
    owners = np.nonzero(terms.first_powers)[0]
    prices = terms.costs[owners] + POWER_COST
    factor = np.empty((most, len(columns)))
    residual = float(values @ values)
    least = _RESOLUTION * residual
    cost = walk_cost
    chosen = []
    losses = [cost * residual]
    for step in range(min(most, len(columns))):
        gains = products**2 / (np.maximum(norms, 0.0) + ridge)
        best = int(np.argmax(gains / np.sqrt(prices)))
        if residual <= least or gains[best] <= least / most or cost > TUNING.slowest * walk_cost:
            break
        pivot = np.sqrt(max(norms[best], 0.0) + ridge[best])
        factor[step] = (gram[best] - factor[:step, best] @ factor[:step]) / pivot
        products -= factor[step] * (products[best] / pivot)
        norms -= factor[step] ** 2
        residual -= gains[best]
        cost += prices[best]
        prices[owners == owners[best]] = POWER_COST
        ridge[best] = np.inf
        chosen.append(best)
        losses.append(cost * max(residual, least))
    return np.array(chosen[: np.argmin(losses)], np.int64)


def _n_rows(stage: int, for_each_column: int) -> int:
    return TUNING.fewest_rows + for_each_column * TUNING.quotas[stage]


def _stage_cost(stage: int, n_rows_to_choose: int, n_offered: int) -> float:
    """Python's operations, for the stage and for each choice; the selection; and the fit."""
    quota = TUNING.quotas[stage]
    fitting = least_squares_cost(_n_rows(stage, TUNING.rows_to_fit), quota)
    return 4e6 + 2e4 * quota + least_squares_cost(n_rows_to_choose, n_offered) + fitting


def wide_terms(region: Region) -> Terms:
    """Those that span whole faces, kinks and spheres."""
    dim = region.operator.dim
    kinks, _ = region.kinks.distinct(2 * dim + 4)
    faces, counts = region.faces.distinct(2 * dim + 4)
    flat = faces.take((counts > 1) | (dim == 1))
    free = Terms.joined(*_of_terminal_data(region, kinks))
    several = [free, *_of_faces(region, flat if region.round_boundaries else faces)]
    if len(free) * len(flat) <= TUNING.most_images:
        rows, sides = np.indices((len(free), len(flat))).reshape(2, -1)
        several.append(_images(free.take(rows), flat.take(sides), region.operator.drift))
    return Terms.joined(*several, *_edges(flat), *_spheres(region))


def _of_terminal_data(region: Region, kinks: Planes) -> Iterator[Terms]:
    """Its exponentials, alone and on either side of its kinks."""
    middle = region.base[None]
    yield from (Terms.smooth(middle, 0.0, rate) for rate in (0.0, *region.rates))
    if region.operator.is_open:  # Pairs of ramps make polynomials, which no Gaussian can follow.
        normals = region.operator.face_normals()
        axes = Planes.through(np.tile(middle, (len(normals), 1)), normals)
        yield _ramps_on(axes).with_powers(N_POWERS, lowest=1)
    for side in (kinks, kinks.turned(-1.0)):
        yield _ramps_on(side).with_powers(3)
        yield from (_ramps_on(side, rates=rate) for rate in region.rates)


def _of_faces(region: Region, faces: Planes) -> Iterator[Terms]:
    """Ramps beyond the faces, and within them, where they are polynomials at the horizon."""
    yield _ramps_on(faces).with_powers(N_POWERS)
    yield _ramps_on(faces.turned(-1.0)).with_powers(3, lowest=1)
    yield from (_ramps_on(faces, rates=rate) for rate in _rates_across(region, faces.normals))
    for rate in region.rates:
        growing = _ramps_on(faces, rates=rate)
        yield growing
        yield _ramps_on(faces, rates=_images(growing, faces, region.operator.drift).rates)
    late = _ramps_on(region.outermost(faces)[0]).with_powers(N_POWERS)
    yield from (late.replace(onsets=late.onsets + onset) for onset in region.breaks)


def _edges(faces: Planes) -> Iterator[Terms]:
    """Steps beyond two or three flat faces that meet at right angles."""
    is_square = np.abs(faces.normals @ faces.normals.T) < 1e-6
    for n_planes in range(2, N_RAMPS + 1):
        groups = combinations(range(len(faces)), n_planes)
        square = (g for g in groups if all(is_square[pair] for pair in combinations(g, 2)))
        rows = np.array(list(islice(square, TUNING.most_edges + 1)))
        if not 0 < len(rows) <= TUNING.most_edges:
            return
        places, normals = _meeting(faces.take(rows), faces.points[rows[:, 0]])
        yield Terms.smooth(places, 0.0).with_ramps(normals, places)


def _spheres(region: Region) -> Iterator[Terms]:
    """Gaussians on spheres that close in on each round boundary, and on a round kink."""
    closest = 10 * REGION_TUNING.finest_on_spheres
    gaps = 4 * region.spread * np.geomspace(closest, 1, TUNING.n_spheres)
    for centre, radius, outward in region.round_boundaries:
        yield _spheres_about(centre, radius + outward * gaps, gaps / TUNING.widths_outside)
    sphere = region.kinks.sphere()
    if sphere is not None:
        centre, radius = sphere
        fractions = np.geomspace(*TUNING.beside_a_round_kink)
        gaps = radius * np.concatenate([-fractions, fractions])
        yield _spheres_about(centre, radius + gaps, np.abs(gaps) / 2)


class LocalTerms:
    """Draws terms about given places and times."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self._rng = region.rng
        self._dim = region.operator.dim

    def near(self, timed_places: Floats, finest: float) -> Iterator[Terms]:
        """Terms of all kinds, no narrower than `finest`."""
        region = self._region
        rng = self._rng
        count = len(timed_places)
        octaves = rng.uniform(np.log2(finest), np.log2(TUNING.widest), count)
        widths = 2.0 ** (np.rint(2 * octaves) / 2)
        left = timed_places[:, -1]
        places = timed_places[:, :-1] + np.minimum(widths, 1.0)[:, None] * self._steps(count)
        # What reaches the boundary at a later time has drifted and spread from elsewhere.
        origins = places + left[:, None] * region.operator.drift
        faces = region.tangents(places)
        beyond = faces.normals * (np.sqrt(left) * rng.uniform(0, 2, count))[:, None]
        yield Terms.smooth(origins + beyond, widths**-2.0).take(self._some(count, _OFTEN))

        rates = np.stack([0 * faces.normals, *_rates_across(region, faces.normals)])
        rates = rates[rng.integers(len(rates), size=count), np.arange(count)]
        ramps = _ramps_on(faces, faces.closest(origins), widths**-2.0, rates)
        yield ramps.with_powers(3).take(self._some(count, _SELDOM))
        rows = (left > 0) & self._some(count, _OFTEN)
        yield from self._delayed(faces.take(rows), widths[rows], left[rows])
        if len(region.kinks):
            rows = self._some(count, _HALF)
            yield self._on_kinks(origins[rows], widths[rows])
        for n_planes in range(2, min(self._dim, N_RAMPS) + 1):
            rows = self._some(count, _SELDOM / (n_planes - 1))
            yield self._corners(faces.take(rows), origins[rows], widths[rows], n_planes)
        yield from self._arcs(timed_places[:, :-1], left)

    def _some(self, count: int, fraction: float) -> Booleans:
        return self._rng.random(count) < fraction

    def _steps(self, count: int) -> Floats:
        return self._rng.standard_normal((count, self._dim)) * np.sqrt(0.5 / self._dim)

    def _on_kinks(self, origins: Floats, widths: Floats) -> Terms:
        kinks = self._region.kinks
        kinks = kinks.take(np.linalg.norm(origins[:, None] - kinks.points, axis=2).argmin(axis=1))
        kinks = kinks.turned(self._rng.choice([-1.0, 1.0], (len(widths), 1)))
        centres = kinks.points + widths[:, None] * self._steps(len(widths))
        return _ramps_on(kinks, centres, widths**-2.0).with_powers(2, kinks.orders)

    def _corners(self, faces: Planes, origins: Floats, widths: Floats, n_planes: int) -> Terms:
        """Ramps from where each face meets the nearest other faces and kinks."""
        rng = self._rng
        known = Planes.joined(self._region.faces, self._region.kinks)
        offsets = origins[:, None] - known.points
        gaps = np.abs((offsets * known.normals).sum(axis=2)) + 0.3 * np.linalg.norm(offsets, axis=2)
        gaps *= rng.uniform(0.5, 1, gaps.shape)
        chosen = [faces]
        for _ in range(n_planes - 1):
            gaps[(chosen[-1].normals @ known.normals.T) ** 2 > 1 - TUNING.least_sine**2] = np.inf
            chosen.append(known.take(gaps.argmin(axis=1)))
        groups = Planes.joined(*chosen).take(
            np.arange(n_planes * len(faces)).reshape(n_planes, -1).T
        )
        meet = np.linalg.svd(groups.normals, compute_uv=False)[:, -1] > TUNING.least_sine / 2
        places, normals = _meeting(groups.take(meet), origins[meet])
        count = len(places)
        normals[:, 1:] *= rng.choice([-1.0, 1.0], (count, n_planes - 1, 1))
        centres = places + widths[meet, None] * self._steps(count)
        terms = Terms.smooth(centres, widths[meet] ** -2.0).with_ramps(normals, places)
        terms.powers[:, 1:n_planes] = rng.choice([0, 0, 1, 1, 2], (count, n_planes - 1))
        return terms.with_powers(2)

    def _arcs(self, places: Floats, left: Floats) -> Iterator[Terms]:
        """Spheres beyond the round boundaries, tilted towards the places."""
        rng = self._rng
        for centre, radius, outward in self._region.round_boundaries:
            distances = np.linalg.norm(places - centre, axis=1)
            gaps = np.hypot(distances - radius, np.sqrt(left)) * rng.uniform(0.3, 2, len(left))
            gaps = 2.0 ** np.rint(np.log2(np.maximum(gaps, 1e-3 * self._region.spread)))
            tilts = TUNING.steepest_arc ** rng.uniform(-0.5, 1, len(left))
            rates = (tilts / (radius * distances + 1e-300))[:, None] * (places - centre)
            # A wide term reaches into the domain at the horizon, in a layer as thin as its gap. If
            # it fits a value rather than a flux it is not small there, and few rows would show it.
            least_gap = 0.03 * self._region.spread if self._region.walls is None else 0.0
            is_wide = self._some(len(left), _HALF) & (gaps > least_gap)
            widths = gaps / np.where(is_wide, 2, TUNING.widths_outside)
            yield _spheres_about(centre, radius + outward * gaps, widths, rates)

    def _delayed(self, faces: Planes, widths: Floats, left: Floats) -> Iterator[Terms]:
        """Terms that start later, outside the domain, for what changes on the faces in time."""
        region = self._region
        rng = self._rng
        count = len(left)
        gaps = np.minimum(widths, region.spread) * rng.uniform(0.3, 1, count)
        centres = faces.points + gaps[:, None] * faces.normals
        depths = -region.signed_distances(centres)
        onsets = np.maximum(left - gaps**2 / self._dim * rng.uniform(0.5, 3, count), 0.0)
        kernels = Terms.smooth(centres, (TUNING.widths_outside / np.maximum(depths, gaps / 4)) ** 2)
        yield kernels.replace(onsets=onsets).take(depths > gaps / 4)

        onsets = np.maximum(left - np.minimum(widths, region.spread) ** 2 * rng.random(count), 0.0)
        if len(region.breaks):
            onsets = np.where(self._some(count, _HALF), rng.choice(region.breaks, count), onsets)
        outermost, rows = region.outermost(faces)
        ramps = _ramps_on(outermost, precisions=widths[rows] ** -2.0).replace(onsets=onsets[rows])
        yield ramps.with_powers(3).take((ramps.onsets > 0) & self._some(len(ramps), _HALF))


def _ramps_on(
    planes: Planes,
    centres: Floats | None = None,
    precisions: Floats | float = 0.0,
    rates: Floats | float = 0.0,
) -> Terms:
    """Steps on the side that the normals point to, by default centred at the planes' points."""
    terms = Terms.smooth(planes.points if centres is None else centres, precisions, rates)
    return terms.with_ramps(planes.normals[:, None], planes.points)


def _spheres_about(
    centre: Floats, radii: Floats, widths: Floats, rates: Floats | float = 0.0
) -> Terms:
    """Gaussians on the spheres whose radii are positive."""
    terms = Terms.smooth(np.tile(centre, (len(radii), 1)), widths**-2.0, rates)
    return terms.replace(radii=radii).take(radii > 0)


def _images(terms: Terms, faces: Planes, drift: Floats) -> Terms:
    """The images that equal the terms on these planes, one for each, at all times."""
    normals = faces.normals

    def reflected(vectors: Floats) -> Floats:
        return vectors - 2 * (vectors * normals).sum(axis=-1, keepdims=True) * normals

    return terms.replace(
        centres=faces.points + reflected(terms.centres - faces.points),
        rates=reflected(terms.rates) - 2 * (normals @ drift)[:, None] * normals,
        slopes=reflected(terms.slopes.swapaxes(0, 1)).swapaxes(0, 1),
    )


def _without_steps_along(terms: Terms, walls: Planes, distance: float) -> Terms:
    """A step along a wall has an infinite flux at the horizon, so it becomes a kink."""
    steepness = np.linalg.norm(terms.slopes, axis=2, keepdims=True)
    levels = terms.offsets + np.einsum("nkd,nd->nk", terms.slopes, terms.centres)
    is_near = np.abs(terms.slopes @ walls.points.T - levels[..., None]) < distance * steepness
    is_parallel = np.abs(terms.slopes @ walls.normals.T) > TUNING.along_a_wall * steepness
    is_along = (is_near & is_parallel).any(axis=2)
    first_powers = terms.first_powers.copy()
    rows = is_along[:, 0] & first_powers[:, 0]
    first_powers[rows] = np.roll(first_powers[rows], 1, axis=1)
    first_powers[rows, 0] = False
    return terms.replace(powers=np.maximum(terms.powers, is_along), first_powers=first_powers)


def _meeting(planes: Planes, places: Floats) -> tuple[Floats, Floats]:
    """Where planes in arrays of shape (n, k, d) meet nearest to the places, and the normals.

    Each of those is made orthogonal to the ones before it.
    """
    heights = ((planes.points - places[:, None]) * planes.normals).sum(axis=2, keepdims=True)
    bases, triangles = np.linalg.qr(planes.normals.swapaxes(1, 2))
    met = places + (bases @ np.linalg.solve(triangles.swapaxes(1, 2), heights))[..., 0]
    return met, bases.swapaxes(1, 2) * np.sign(np.diagonal(triangles, 0, 1, 2))[..., None]


def _rates_across(region: Region, normals: Floats) -> list[Floats]:
    """The rates, across faces, of an image under the drift and of the two steady layers."""
    operator = region.operator
    if not (operator.speed or operator.killing):
        return []
    outflow = (normals @ operator.drift)[:, None]
    root = np.sqrt(np.maximum(outflow**2 + 2 * operator.killing, 0.0))
    return [rate * normals for rate in (-2 * outflow, root - outflow, -root - outflow)]
