"""The control for variable coefficients: least-squares collocation.

No exact solutions are known, so v is any smooth function: Chebyshev polynomials, poles outside the
domain and bumps inside it. Its rows are the boundary's conditions and the equation Lv + f = 0 at
places inside. The walks solve for u − v, with the data g − v and the source f + Lv.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from .._arguments import Floats, Integers
from .._kernels import borrowed, kernel
from ..problems import PreparedProblem
from ..sampling import log
from ..walks import STEPS_IN_A_SAMPLE, Walker
from ._basis import NO_FORM, TILE, Basis, FitOperator, value_form
from ._control import Control, source_form
from ._placement import Poles, along_gaps, refine, thinned, worst_places
from ._rows import Boundary, Rows
from ._stages import Budget, Effort, Fit, Judge, Pilot, Proposal, StoppingRule, fit_in_stages


@dataclass(frozen=True)
class CollocationTuning:
    #: The polynomials of the first stage, from 1-d to the most dimensions that get this control.
    first_polynomials: tuple[int, ...] = (16, 60, 100)
    #: Each stage has up to this many times the functions of the last.
    growth: float = 1.5
    #: The largest matrix then takes about 300 MB.
    most_columns: int = 3400
    #: The fraction of a stage's new functions that are poles, if all variance is the boundary's.
    pole_fraction: float = 0.5
    #: The others are shared between polynomials and bumps by what each kind last gained. The bumps'
    #: fraction stays in this range, so that each kind can show when it has begun to pay.
    bump_fractions: tuple[float, float] = (0.08, 0.4)
    #: The first bumps are as wide as this many spacings of the polynomials' zeros. A later one has
    #: this fraction of the width of those at its place, and neighbours are this fraction apart.
    first_width: float = 1.6
    narrowing: float = 0.65
    spacing: float = 0.5
    #: For each polynomial: even rows inside, and rows tried just below the boundary.
    even_rows: float = 1.75
    shallow_rows: float = 1.5
    #: With this factor the misfits inside and on the boundary add about alike to the variance.
    interior_weight: float = 0.3


TUNING = CollocationTuning()
#: The first stages may resolve nothing, each stage costs three times the last, and plain walks are
#: cheaper and quasi-random. The polynomials of a box are nearly dependent on a part of it.
RULE = StoppingRule(
    credited_gain=30.0,
    points_with_tolerance=12.0,
    early_patience=3,
    patience=3,
    least_gain=3.0,
    rough_deviation=1e-4,
    largest_gain=1e30,
)
# The table of Chebyshev polynomials holds this many lanes.
_SHORT_TILE = 64


def fit_collocation(
    problem: PreparedProblem, walker: Walker, effort: Effort, rng: np.random.Generator
) -> Control | None:
    """A control for a steady problem with variable coefficients, if one pays."""
    if problem.domain.dim > len(TUNING.first_polynomials):
        return None
    budget = Budget(walker, effort, RULE)
    boundary = Boundary(problem, walker, rng)
    refiner = CollocationRefiner(boundary, budget)
    judge = Judge(Pilot(boundary, 256, 1024), refiner.even_rows(256), budget)
    control = fit_in_stages(refiner, judge) if judge.plain.loss else None
    assert problem.data.varying is not None
    diffusivity = problem.data.varying.diffusivity
    if control is None or diffusivity is None:
        return control
    # An error in ∇k is one in the residual, which no number of walks would show.
    error = diffusivity.relative_error * float(np.ptp(control(walker.scales.points)))
    return replace(control, rounding=control.rounding + error)


class CollocationRefiner:
    """Each stage has more polynomials, and more poles and bumps where the last one missed."""

    method = "collocation"

    def __init__(self, boundary: Boundary, budget: Budget) -> None:
        self._boundary = boundary
        self._budget = budget
        self._dim = boundary.operator.dim
        self._depth = boundary.walker.scales.depth
        walls = boundary.walls
        # Walls are scaled for steps, which variable coefficients may keep far below the depth.
        self._wall_stretch = max(self._depth / walls.longest, 1.0) if walls else 1.0
        self._n_polynomials = TUNING.first_polynomials[self._dim - 1]
        self._bumps = self._poles = Poles.none(self._dim)
        #: The polynomials and the bumps that the last stage added.
        self._n_added = 0, 0
        if walls is not None and self._dim > 1:
            self._poles = along_gaps(boundary)
        self._jumps = boundary.jumps()

    def propose(self, last: Fit | None) -> Proposal | None:
        if last is not None and last.is_exact:
            return None
        if last is not None:
            self._grow(last)
        boundary = self._boundary
        count = self._n_polynomials
        operator = boundary.operator
        bases = self._poles.bases(operator, Poles.none(self._dim))
        if self._jumps is not None:
            bases.append(self._jumps.angles)
        # The new polynomials and bumps come last, so that `Fit.residuals` shows what they gain.
        bumps = self._bumps
        n_old = len(bumps) - self._n_added[1]
        bases.append(Bumps(operator, bumps.places[:n_old], bumps.depths[:n_old]))
        bases.append(Chebyshev.on_box(operator, boundary.domain.bounds, count))
        bases.append(Bumps(operator, bumps.places[n_old:], bumps.depths[n_old:]))
        bases = [basis for basis in bases if basis.size]
        size = sum(basis.size for basis in bases)

        outer = boundary.uniform(int(12 * count ** (1 - 1 / self._dim)))
        outer = self._on_boundary(Rows.joined(boundary.survey, outer))
        inner = self._inside(boundary.inner(int(TUNING.even_rows * count) + 256))
        shallow = self._below(outer, int(TUNING.shallow_rows * count))
        training = Rows.joined(outer, inner, shallow, self._graded(2))

        even = self.even_rows(256 + size // 2)
        shallow = self._below(even.take(~even.is_interior), 128 + size // 4)
        validation = Rows.joined(even, self._graded(1), shallow)
        cost = _stage_cost(len(training), size)
        return Proposal(boundary.nothing, bases, training, validation, cost, 1e-15, ridge=3e-11)

    def next_cost(self, last: Fit) -> float:
        n_columns = TUNING.growth * sum(basis.size for basis in last.proposal.bases)
        n_rows = TUNING.growth * len(last.proposal.training)
        return _stage_cost(n_rows, n_columns) if n_columns <= TUNING.most_columns else math.inf

    def even_rows(self, count: int) -> Rows:
        outer = self._on_boundary(self._boundary.uniform(count // 2))
        return Rows.joined(outer, self._inside(self._boundary.inner(2 * count)))

    def _grow(self, last: Fit) -> None:
        n_new = (TUNING.growth - 1) * sum(basis.size for basis in last.proposal.bases)
        n_poles = n_new * TUNING.pole_fraction * max(1 - last.trial.source_fraction, 0.0)
        n_bumps = math.ceil((n_new - n_poles) * self._bump_fraction(last))
        n_polynomials = int(n_new - n_poles - n_bumps)
        self._n_polynomials += n_polynomials
        places = last.rows.places
        is_inside = last.rows.is_interior
        if self._dim > 1:
            count = int(max(n_poles, 12) / (2 if self._dim == 2 else 1))
            where = places[~is_inside], last.misfits[~is_inside]
            added = refine(self._boundary, self._poles, *where, count, self._budget.rarity)
            self._poles = Poles.joined(self._poles, added)
        added = self._new_bumps(places[is_inside], last.misfits[is_inside], n_bumps)
        self._bumps = Poles.joined(self._bumps, added)
        self._n_added = n_polynomials, len(added)

    def _bump_fraction(self, last: Fit) -> float:
        """In proportion to the square of what one new function took off the log of the residual."""
        n_polynomials, n_bumps = self._n_added
        residuals = last.residuals[::-1][[n_polynomials + n_bumps, n_bumps, 0]]
        gains = -np.diff(np.log(residuals + 1e-300)) / np.maximum(self._n_added, 1)
        weights = (gains + 1e-9) ** 2
        return np.clip(weights[1] / weights.sum(), *TUNING.bump_fractions)

    @property
    def _spacing(self) -> float:
        return 2 * self._n_polynomials ** (-1 / self._dim)

    def _new_bumps(self, places: Floats, misfits: Floats, count: int) -> Poles:
        """At the worst places, each narrower than what is there already. Its depth is its width."""
        tree = KDTree(np.column_stack([self._bumps.places, self._bumps.depths]))
        scales = tree.query(np.pad(places, [(0, 0), (0, 1)]))[0]
        widths = np.minimum(TUNING.narrowing * scales, TUNING.first_width * self._spacing)
        areas = (widths / TUNING.narrowing) ** self._dim
        worst = worst_places(misfits, areas, self._budget.rarity)
        chosen = worst[thinned(places[worst], TUNING.spacing * widths[worst], count)]
        return Poles(places[chosen], widths[chosen], places[chosen])

    def _graded(self, each: int) -> Rows:
        """Rows finer than the poles, bumps and peaks, so that a fit can hide no spike."""
        boundary = self._boundary
        poles = self._poles
        bumps = self._bumps
        near = bumps.take(boundary.signed_distances(bumps.places) < 2 * bumps.depths)
        outer = Poles.joined(poles, near).graded_rows(boundary, each)
        if self._jumps is not None:
            outer = Rows.joined(outer, self._jumps.graded_rows())
        names = "source", "diffusivity", "drift", "killing"
        peaks = map(boundary.about_peak, boundary.peaks(names))
        return Rows.joined(
            self._on_boundary(outer),
            *(self._inside(places).weighted(weight) for places, weight in peaks),
            self._inside(boundary.scattered(poles.anchors, poles.depths, 2 * each)),
            self._inside(boundary.scattered(bumps.places, bumps.depths / 2, 2 * each)),
        )

    def _below(self, outer: Rows, count: int) -> Rows:
        """Polynomials swing fastest near the boundary."""
        centres = self._boundary.rng.choice(outer.places, count)
        return self._inside(self._boundary.scattered(centres, np.full(count, self._spacing / 2), 1))

    def _on_boundary(self, rows: Rows) -> Rows:
        rows = rows if self._jumps is None else self._jumps.settled(rows)
        stretch = self._wall_stretch
        return rows.weighted(stretch / (1 + (stretch - 1) * rows.forms[:, 0]))

    def _inside(self, places: Floats) -> Rows:
        """The equation at those of the places that are inside.

        The residual over k counts for the time that a walk spends near the place.
        """
        boundary = self._boundary
        operator = boundary.operator
        dim = self._dim
        places = places[boundary.signed_distances(places) > 0]
        if not len(places):
            return Rows.of_values(places, np.empty(0), dim)
        points = operator.to_points(places)
        form = source_form(boundary.problem, operator, points)
        gaps = boundary.walker.problem.room_at(points, self._wall_stretch)
        rate = -2 * operator.length**2 * form[-1]  # k, per unit of the user's time.
        lifetime = 1 / (dim / self._depth**2 + form[0] / rate)
        sample = np.minimum(lifetime, STEPS_IN_A_SAMPLE * gaps**2 / dim) if dim > 1 else lifetime
        weights = np.sqrt(lifetime * sample * np.minimum(gaps / self._depth, 1.0)) / rate
        rows = Rows(places, form.T, boundary.problem.data.source(points))
        return rows.weighted(TUNING.interior_weight * weights)


def _stage_cost(n_rows: float, n_columns: float) -> float:
    """The operations of a stage: its rows, its matrix, and QR."""
    return 6e6 + n_rows * (1e3 + n_columns * (6 + 0.07 * n_columns))


@dataclass(frozen=True, eq=False)
class Chebyshev(Basis):
    """Products of Chebyshev polynomials in t = shift + stretch @ y, padded to three axes."""

    shift: Floats
    stretch: Floats
    degrees: Integers

    @classmethod
    def on_box(cls, operator: FitOperator, bounds: Floats, count: int) -> Chebyshev:
        """The lowest so many, in rising order.

        Their degrees fill a ball, which resolves every direction alike. A long side gets more
        than a short one, but less than in proportion.
        """
        dim = operator.dim
        halves = np.ptp(bounds, axis=0) / 2
        shift = np.zeros(3)
        stretch = np.zeros((3, dim))
        shift[:dim] = (operator.origin - bounds.mean(axis=0)) / halves
        stretch[:dim] = operator.matrix / halves[:, None]
        units = np.sqrt(np.linalg.norm(stretch[:dim], axis=1))
        units = np.minimum(units / units.min(), 6.0)
        ends = np.ceil(2 * (count * units.prod()) ** (1 / dim) / units).astype(int) + 1
        degrees = np.indices([*ends, *[1] * (3 - dim)]).reshape(3, -1).T
        sizes = np.linalg.norm(degrees[:, :dim] * units, axis=1)
        return cls(operator, shift, stretch, degrees[np.argsort(sizes, kind="stable")[:count]])

    @property
    def size(self) -> int:
        return len(self.degrees)

    @property
    def cost(self) -> float:
        return 0.5 * self.size

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        form = form if len(form) else value_form(*lanes.shape)
        t = np.einsum("ij,jn->in", self.stretch, lanes, order="C") + self.shift[:, None]
        directions = np.einsum("ij,jn->in", self.stretch, form[1:-1], order="C")
        form_in_t = np.vstack([form[:1], directions, form[-1:]])
        metric = self.stretch @ self.stretch.T
        out = self._zeros(lanes)
        order = np.lexsort(self.degrees.T)
        terms = self.degrees[order], self._weights[order], self._rows[order]
        _add_chebyshev(t, form_in_t, metric, *terms, out)
        return out


@kernel
def _add_chebyshev(
    t: Floats,
    form: Floats,
    metric: Floats,
    degrees: Integers,
    weights: Floats,
    rows: Integers,
    out: Floats,
) -> None:
    """Functions that differ only in their first degree are listed in a run."""
    # By axis, degree and order of derivative; and the factors of the first axis's three orders.
    table = np.zeros((3, max(degrees.max(), 1) + 1, 3, _SHORT_TILE))
    factors = np.empty((3, _SHORT_TILE))
    tops = degrees[:, 0].max(), degrees[:, 1].max(), degrees[:, 2].max()
    for start in range(0, t.shape[1], _SHORT_TILE):
        width = min(_SHORT_TILE, t.shape[1] - start)
        for axis in range(3):
            _tabulate(t[axis, start : start + width], tops[axis], table[axis])
        for k in range(len(degrees)):
            if degrees[k, 0] == 0:
                y = table[1, degrees[k, 1]]
                z = table[2, degrees[k, 2]]
                for i in range(width):
                    at = np.uint64(start + i)
                    plain = y[0, i] * z[0, i]
                    by_y = y[1, i] * z[0, i]
                    by_z = y[0, i] * z[1, i]
                    bend = metric[1, 1] * y[2, i] * z[0, i] + metric[2, 2] * y[0, i] * z[2, i]
                    bend += 2.0 * metric[1, 2] * y[1, i] * z[1, i]
                    slopes = form[2, at] * by_y + form[3, at] * by_z
                    cross = 2.0 * (metric[0, 1] * by_y + metric[0, 2] * by_z)
                    factors[0, i] = form[0, at] * plain + slopes + form[4, at] * bend
                    factors[1, i] = form[1, at] * plain + form[4, at] * cross
                    factors[2, i] = form[4, at] * metric[0, 0] * plain
            own = table[0, degrees[k, 0]]
            total = out[rows[k], start:]
            weight = weights[k]
            for i in range(width):
                term = factors[0, i] * own[0, i] + factors[1, i] * own[1, i]
                total[i] += weight * (term + factors[2, i] * own[2, i])


@kernel
def _tabulate(x: Floats, top: int, table: Floats) -> None:
    """T_n and its first two derivatives for n ≤ top, by T_n = 2x T_{n−1} − T_{n−2}."""
    for i in range(len(x)):
        table[0, 0, i] = 1.0
        table[1, 0, i] = x[i]
        table[1, 1, i] = 1.0
    for degree in range(2, top + 1):
        for order in range(3):
            new = table[degree, order]
            last = table[degree - 1, order]
            before = table[degree - 2, order]
            lower = table[degree - 1, max(order - 1, 0)]
            for i in range(len(x)):
                new[i] = 2.0 * (x[i] * last[i] + order * lower[i]) - before[i]


@dataclass(frozen=True, eq=False)
class Bumps(Basis):
    """Laplace's fundamental solution with |z|² + w² for |z|². Its Laplacian is w wide."""

    centres: Floats
    widths: Floats

    @property
    def size(self) -> int:
        return len(self.widths)

    @property
    def cost(self) -> float:
        return 2.5 * self.size

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        form = form if len(form) else value_form(*lanes.shape)
        weights = self._weights * self.widths ** max(self.operator.dim - 2, 0)
        out = self._zeros(lanes)
        _add_bumps(lanes, form, self.centres, self.widths**2, weights, self._rows, out)
        return out


@kernel
def _add_bumps(
    lanes: Floats,
    form: Floats,
    centres: Floats,
    smoothings: Floats,
    weights: Floats,
    rows: Integers,
    out: Floats,
) -> None:
    """With s = |z|² + w² and ψ = s^(−d/2), the gradient is zψ and the Laplacian d w² ψ / s."""
    lanes, form, centres, out = borrowed((lanes, form, centres, out))
    dim, n = lanes.shape
    second = min(1, dim - 1)  # Axes that are missing are never read.
    third = dim - 1
    for start in range(0, n, TILE):
        x = lanes[0, start : start + TILE]
        y = lanes[second, start:]
        z = lanes[third, start:]
        a0 = form[0, start:]
        ax = form[1, start:]
        ay = form[1 + second, start:]
        az = form[1 + third, start:]
        bend = form[dim + 1, start:]
        for k in range(len(rows)):
            px = centres[k, 0]
            py = centres[k, second]
            pz = centres[k, third]
            smoothing = smoothings[k]
            weight = weights[k]
            total = out[rows[k], start:]
            if dim == 2:
                for i in range(len(x)):
                    s = smoothing + (x[i] - px) ** 2 + (y[i] - py) ** 2
                    outward = ax[i] * (x[i] - px) + ay[i] * (y[i] - py)
                    slopes = (outward * s + 2.0 * bend[i] * smoothing) / (s * s)
                    total[i] += weight * (slopes + 0.5 * a0[i] * log(s))
            elif dim == 3:
                for i in range(len(x)):
                    s = smoothing + (x[i] - px) ** 2 + (y[i] - py) ** 2 + (z[i] - pz) ** 2
                    outward = ax[i] * (x[i] - px) + ay[i] * (y[i] - py) + az[i] * (z[i] - pz)
                    above = (outward - a0[i] * s) * s + 3.0 * bend[i] * smoothing
                    total[i] += weight * above / (s * s * math.sqrt(s))
            else:
                for i in range(len(x)):
                    s = smoothing + (x[i] - px) ** 2
                    above = (ax[i] * (x[i] - px) + a0[i] * s) * s + bend[i] * smoothing
                    total[i] += weight * above / (s * math.sqrt(s))
