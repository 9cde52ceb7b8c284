"""A solution that depends on time or on parameters p, as a few modes: u(x, p) ≈ Σ cₘ(p) Uₘ(x).

The problem is solved at some values of the parameters, and each solution is read at some times.
These *snapshots*, at a sample of points, are the columns of a matrix, whose leading singular
vectors are the modes. Each mode is a combination of a few snapshots, so it is known everywhere.

In time, the cₘ are piecewise polynomials, whose pieces are bisected where they miss. In the
parameters they are polynomials on a sparse grid of Leja's nodes, which grows where its last terms
were largest (Chkifa, Cohen and Schwab, 2014). They are stored, and compiled, as one tensor train.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import BarycentricInterpolator, BSpline
from scipy.linalg import qr
from scipy.special import boxcox, inv_boxcox

from .._arguments import Floats, Integers
from .._storage import stored
from ..networks import (
    PiecewiseCubic,
    ReluNetwork,
    affine_network,
    compose,
    parallel,
    product_network,
)
from ..trains import DEGREE, Axis, Train, train_network
from ._labeller import Labeller
from ._labels import root_mean_square
from ._points import Member, first_values
from ._settings import Deadline


@dataclass(frozen=True)
class ModeTuning:
    """Triples are for 1-d, 2-d and 3-d."""

    #: A mode costs thousands of weights, and more at each vertex of the tree.
    most_modes: tuple[int, ...] = (40, 24, 14)
    #: The modes are combinations of this many snapshots more than there are modes.
    spare_snapshots: int = 2
    #: The most pieces in time, and the shortest as a fraction of the duration.
    most_pieces: int = 40
    shortest_piece: float = 1e-5
    #: The weight of a snapshot just after a jump in time, which no few modes could follow.
    beside_jump: float = 0.03
    #: A positive range whose ends are in more than this ratio may be taken on one of these Box–Cox
    #: scales, as u is often closer to linear in log p or in 1/p than in p.
    wide_ratio: float = 2.0
    powers: tuple[float, ...] = (1.0, 0.0, -1.0)
    #: The highest degree in one parameter, and the cells of the spline that holds it.
    most_degree: int = 20
    n_cells: int = 32
    #: Members are solved this many at a time, so that two cores are busy.
    batch: int = 2
    #: The network's distance from the sum, as a fraction of the error of the fit.
    compiling: float = 0.1


_TUNING = ModeTuning()


class ModalSum:
    """Σ cₘ(p) Uₘ(x), at rows of x and then p. Beyond its range, a parameter counts as its end."""

    def __init__(self, modes: PiecewiseCubic, knots: list[Floats], cores: list[Floats]) -> None:
        """The cₘ are the train of these knots and cores, whose last rank is their number."""
        self._modes = modes
        self._train = Train(tuple(map(Axis, knots)), tuple(cores))
        self._factors = [BSpline(*each, DEGREE, axis=1) for each in zip(knots, cores, strict=True)]

    def __call__(self, rows: Floats) -> Floats:
        values = np.empty(len(rows))
        for block in self._blocks(len(rows)):
            points, parameters = np.hsplit(rows[block], [self._modes.tree.dim])
            modes = self._modes(points).reshape(len(points), -1)
            values[block] = np.einsum("nm,nm->n", self._coefficients(parameters), modes)
        return values

    def gradient(self, rows: Floats) -> Floats:
        dim = self._modes.tree.dim
        slopes = np.empty(rows.shape)
        for block in self._blocks(len(rows)):
            points, parameters = np.hsplit(rows[block], [dim])
            modes = self._modes(points).reshape(len(points), -1)
            by_x = self._modes.gradient(points).reshape(len(points), -1, dim)
            slopes[block, :dim] = np.einsum("nm,nmi->ni", self._coefficients(parameters), by_x)
            for k in range(parameters.shape[1]):
                slopes[block, dim + k] = np.sum(self._coefficients(parameters, k) * modes, axis=1)
        return slopes

    def _blocks(self, n: int) -> list[slice]:
        size = 2**20 // max(self._train.ranks) ** 2 + 1
        return [slice(start, start + size) for start in range(0, n, size)]

    def _coefficients(self, parameters: Floats, differentiated: int = -1) -> Floats:
        """The cₘ, or their derivatives by one parameter. The train takes the last one first."""
        rows = np.ones((1, len(parameters)))
        for k, factor in zip(range(parameters.shape[1])[::-1], self._factors, strict=True):
            z = np.clip(parameters[:, k], factor.t[0], factor.t[-1])
            rows = np.einsum("an,anb->bn", rows, factor(z, int(k == differentiated)))
        return rows.T

    def network(self, error: float, rng: np.random.Generator) -> ReluNetwork:
        """The same function, to a small part of this error."""
        tolerance = _TUNING.compiling * error
        dim = self._modes.tree.dim
        train = self._train
        lanes = np.array([rng.choice(axis.nodes, 4000) for axis in train.axes])
        largest = 2 * np.abs(self._coefficients(lanes[::-1].T)).max(axis=0) + 1e-100
        sizes = self._modes.bounds() + 1e-100
        # Each cₘ is computed times its mode's size, so that one tolerance suits them all.
        train = Train(train.axes, (*train.cores[:-1], train.cores[-1] * sizes))
        coefficients = train_network(train.rounded(1e-12), lanes, tolerance)
        n_modes = len(sizes)
        products = [product_network((1.0, each), 1e-15 * each) for each in largest]
        # From (U₁, U₂, …, c₁, c₂, …) to (U₁, c₁, U₂, c₂, …), which the products take.
        pairs = np.eye(2 * n_modes)[np.arange(2 * n_modes).reshape(2, -1).T.ravel()]
        # The coordinates, and then the parameters from the last to the first.
        order = [*range(dim), *range(dim + len(lanes) - 1, dim - 1, -1)]
        return compose(
            affine_network(sizes[None]),
            parallel(*products),
            affine_network(pairs / np.tile(sizes, 2)),
            parallel(self._modes.network(), coefficients),
            affine_network(np.eye(len(order))[order]),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        knots = [axis.knots for axis in self._train.axes]
        state = {"modes": self._modes, "knots": knots, "cores": list(self._train.cores)}
        return stored(self, "wossurrogate.surrogate", state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


class Modes(NamedTuple):
    """The Uₘ are snapshots @ mixing, scaled so that the largest |cₘ| is 1.

    `members` are all that were solved, and `error` is the RMS error of the sum, as far as they show
    it. A lone steady problem is its own mode, with no `coefficients`.
    """

    snapshots: list[Member]
    mixing: Floats
    coefficients: Train | None
    members: list[Member]
    error: float

    def __call__(self, points: Floats) -> Floats:
        return np.column_stack([one.smooth_values(points) for one in self.snapshots]) @ self.mixing

    def summed(self, fitted: PiecewiseCubic) -> PiecewiseCubic | ModalSum:
        """u, given a fit of the modes."""
        if self.coefficients is None:
            return fitted
        knots = [axis.knots for axis in self.coefficients.axes]
        return ModalSum(fitted, knots, list(self.coefficients.cores))


class NoSmoothSolutionError(Exception):
    """Some member has no smooth solution that is good enough."""


def modes_of(
    labeller: Labeller,
    points: Floats,
    tolerance: float,
    most_solves: float,
    deadline: Deadline,
    rng: np.random.Generator,
) -> Modes:
    """To about this RMS error at the points. The labeller's first member is the middle one."""
    middle = labeller.members[0]
    if not labeller.n_parameters:
        return Modes([middle], np.ones((1, 1)), None, [middle], 0.0)
    axes = [_time_axis(labeller, points[::4], tolerance)] if labeller.n_times else []
    times = axes[0].nodes[:, None] if axes else np.zeros((1, 0))
    grid = _SparseGrid(labeller, times, points, rng)
    error = grid.grow(tolerance, most_solves, deadline)

    snapshots = [member for members in grid.members for member in members]
    table = np.concatenate(grid.tables).T
    weights = np.array([_weight(member) for member in snapshots])
    _, values, rows = np.linalg.svd(table * weights, full_matrices=False)
    # Entry m is the RMS error of the worst snapshot, with m modes.
    tails = np.sqrt(np.cumsum((values[:, None] * rows)[::-1] ** 2, axis=0).max(1) / len(points))
    tails = np.append(tails[::-1], 0.0)
    n_modes = int(np.clip(np.sum(tails > tolerance), 1, _TUNING.most_modes[labeller.dim - 1]))
    # Pivoted QR picks the few snapshots that best span the modes, so only those are evaluated.
    leading = rows[: n_modes + _TUNING.spare_snapshots]
    chosen = qr(leading, mode="r", pivoting=True)[1][: len(leading)]
    mixing = np.linalg.lstsq(table[:, chosen], table * weights @ rows[:n_modes].T, 1e-13)[0]
    coefficients = np.linalg.lstsq(table[:, chosen] @ mixing, table, 1e-13)[0].T
    largest = np.abs(coefficients * weights[:, None]).max(axis=0) + 1e-300

    terms = grid.surpluses((coefficients / largest).reshape(len(grid.members), len(times), -1))
    train = grid.train(terms, axes)
    error = float(np.hypot(error, tails[n_modes]))
    return Modes([snapshots[k] for k in chosen], mixing * largest, train, snapshots, error)


def _weight(snapshot: Member) -> float:
    return _TUNING.beside_jump if snapshot.jump_in_time else 1.0


def _time_axis(labeller: Labeller, points: Floats, tolerance: float) -> Axis:
    """Continuous polynomial pieces, which break at the data's switches and follow one member."""

    def miss(start: float, stop: float) -> float:
        """A piece's larger RMS error at two times between its nodes."""
        if stop - start < _TUNING.shortest_piece * breaks[-1]:
            return 0.0
        fractions = np.append(np.linspace(0, 1, DEGREE + 1), [0.06, 0.94])
        snapshots = [member.at_time(time) for time in start + (stop - start) * fractions]
        table = np.array([one.smooth_values(points) for one in snapshots])
        errors = BarycentricInterpolator(fractions[:-2], table[:-2])(fractions[-2:]) - table[-2:]
        sizes = zip(snapshots[-2:], errors, strict=True)
        return max(_weight(one) * root_mean_square(own) for one, own in sizes)

    member = labeller.members[0]
    duration = labeller.bounds[1, 0]
    events = np.union1d(member.problem.switches, member.times_in_pulses(3))
    breaks = [0.0, *events[(events > 0) & (events < duration)], duration]
    misses = list(itertools.starmap(miss, itertools.pairwise(breaks)))
    while max(misses) > tolerance and len(misses) < _TUNING.most_pieces:
        k = int(np.argmax(misses))
        # u is least smooth just after a switch, so the first piece there is cut unevenly.
        is_first = breaks[k] == 0 or breaks[k] in member.problem.switches
        breaks.insert(k + 1, breaks[k] + (breaks[k + 1] - breaks[k]) / (4 if is_first else 2))
        misses[k : k + 1] = miss(*breaks[k : k + 2]), miss(*breaks[k + 1 : k + 3])
    return Axis.on(np.array(breaks), DEGREE)


class _Scale:
    """Leja's nodes in one parameter, and Newton's polynomials on them, on a Box–Cox scale."""

    def __init__(self, first_nodes: Floats, power: float | None) -> None:
        """The first three nodes are the middle, the lowest and the highest value."""
        self._power = power
        self._unit = first_nodes[0]
        _, low, high = nodes = list(self._scaled(first_nodes))
        self._places = (low + high) / 2 - (high - low) / 2 * np.cos(np.linspace(0, np.pi, 1001))
        while len(nodes) <= _TUNING.most_degree:
            distances = np.abs(self._places[:, None] - nodes) / (high - low)
            nodes.append(self._places[distances.prod(axis=1).argmax()])
        self._nodes = np.array(nodes)
        values = self._nodes if power is None else self._unit * inv_boxcox(self._nodes, power)
        self.nodes = np.append(first_nodes, values[3:])
        spacing = np.linspace if power is None else np.geomspace
        self.axis = Axis.on(spacing(first_nodes[1], first_nodes[2], _TUNING.n_cells + 1))

    def _scaled(self, values: Floats) -> Floats:
        return values if self._power is None else boxcox(values / self._unit, self._power)

    def polynomials(self, values: Floats) -> Floats:
        """Column k vanishes at the first k nodes, and is at most 1 in size."""
        places = np.append(self._scaled(values), self._places)
        factors = (places[:, None] - self._nodes[:-1]) / np.ptp(self._places)
        table = np.cumprod(np.column_stack([np.ones(len(places)), factors]), axis=1)
        return table[: len(values)] / np.abs(table[len(values) :]).max(axis=0)


class _SparseGrid:
    """Interpolates in a family's parameters. An *index* has a degree for each, and so a node.

    For each index, `members` has a snapshot at each time, and `tables` their values at the points.
    """

    def __init__(
        self, labeller: Labeller, times: Floats, points: Floats, rng: np.random.Generator
    ) -> None:
        self._labeller = labeller
        self._times = times
        self._points = points
        self._rng = rng
        self.members: list[list[Member]] = []
        self.tables: list[Floats] = []
        bounds = labeller.bounds[:, labeller.n_times :]
        n = bounds.shape[1]
        values = first_values(bounds)
        first_nodes = np.vstack([values[0], bounds])
        self._indices = np.vstack(
            [np.zeros(n, int), np.eye(n, dtype=int), 2 * np.eye(n, dtype=int)]
        )
        self._solve(values)
        self._scales = [self._best_scale(k, first_nodes[:, k]) for k in range(n)]

    def _best_scale(self, k: int, first_nodes: Floats) -> _Scale:
        """That on which the middle member is closest to the line between those at the ends."""
        if first_nodes[1] <= 0 or first_nodes[2] <= _TUNING.wide_ratio * first_nodes[1]:
            return _Scale(first_nodes, None)
        middle, low, high = (self.tables[row] for row in (0, 1 + k, 1 + k + self._indices.shape[1]))

        def miss(power: float) -> float:
            places = boxcox(first_nodes / first_nodes[0], power)
            return root_mean_square(low - places[1] / np.ptp(places) * (high - low) - middle)

        return _Scale(first_nodes, min(_TUNING.powers, key=miss))

    def _solve(self, parameters: Floats) -> None:
        rows = [np.append(time, values) for values in parameters for time in self._times]
        found = self._labeller.at(np.array(rows), Deadline(), self._rng).members
        if any(member.smooth is None for member in found):
            raise NoSmoothSolutionError
        for start in range(0, len(found), len(self._times)):
            members = found[start : start + len(self._times)]
            self.members.append(members)
            self.tables.append(np.array([one.smooth_values(self._points) for one in members]))

    def _nodes(self, indices: Integers) -> Floats:
        columns = [scale.nodes[own] for scale, own in zip(self._scales, indices.T, strict=True)]
        return np.reshape(columns, indices.T.shape).T

    def surpluses(self, values: Floats) -> Floats:
        """The coefficient of each index's polynomial, given the values at each one's node."""
        design = np.ones((len(self._indices),) * 2)
        nodes = self._nodes(self._indices)
        for k, scale in enumerate(self._scales):
            design *= scale.polynomials(nodes[:, k])[:, self._indices[:, k]]
        return np.tensordot(np.linalg.inv(design), values, 1)

    def grow(self, tolerance: float, most_solves: float, deadline: Deadline) -> float:
        """Add the indices whose terms promise most. Returns the RMS size of the next term."""
        weights = np.array([_weight(member) for member in self.members[0]])
        while True:
            terms = self.surpluses(np.array([table[:, ::8] for table in self.tables]))
            sizes = [root_mean_square(weights[:, None] * term) for term in terms]
            guesses = self._guesses(
                dict(zip(map(tuple, self._indices.tolist()), sizes, strict=True))
            )
            best = sorted(guesses, key=guesses.__getitem__, reverse=True)[: _TUNING.batch]
            wanted = np.array([index for index in best if guesses[index] > tolerance])
            if not len(wanted) or len(self._indices) >= most_solves or not deadline.left():
                return max(guesses.values(), default=0.0)
            self._solve(self._nodes(wanted))
            self._indices = np.vstack([self._indices, wanted])

    def _guesses(self, sizes: dict[tuple[int, ...], float]) -> dict[tuple[int, ...], float]:
        """For each index that may come next, half of the least term that is just below it."""
        steps = np.eye(len(self._scales), dtype=int)
        guesses = {}
        for index in {tuple((known + step).tolist()) for known in sizes for step in steps}:
            below = [tuple((index - step).tolist()) for step in steps[np.array(index) > 0]]
            is_next = index not in sizes and all(each in sizes for each in below)
            if is_next and max(index) <= _TUNING.most_degree:
                guesses[index] = min(sizes[each] for each in below) / 2
        return dict(sorted(guesses.items()))

    def train(self, terms: Floats, time_axes: list[Axis]) -> Train:
        """Σ each index's polynomial × its term, with the last parameter first and any time last."""
        n_terms = len(terms)
        cores: list[np.ndarray] = [np.ones((1, 1, n_terms))]
        for scale, degrees in zip(self._scales[::-1], self._indices.T[::-1], strict=True):
            nodes = scale.axis.nodes
            splines = np.linalg.solve(scale.axis.design(nodes), scale.polynomials(nodes))
            cores.append(np.einsum("ab,ia->aib", np.eye(n_terms), splines[:, degrees]))
        if time_axes:
            cores.append(np.linalg.solve(time_axes[0].design(time_axes[0].nodes), terms))
        else:
            cores[-1] = cores[-1] @ terms[:, 0]
        cores[:2] = [np.tensordot(cores[0][0], cores[1], 1)]
        axes = (*(scale.axis for scale in self._scales[::-1]), *time_axes)
        return Train(axes, tuple(cores)).rounded(1e-9)
