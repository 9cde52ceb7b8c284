"""Fits a `PiecewiseCubic` to the modes v of a solution, and refines its tree where it misses.

No global system is solved. Each vertex a fits its own cubic qₐ to the points of its simplices:

    minimise  Σ (φₐ² + ε) (qₐ − v)²  +  λ W ‖qₐ − the last qₐ‖²,

with W the sum of the weights, and the norm over terms of degree 1 to 3 in units of the points'
largest distance from a. The penalty settles what the points of a sliver leave open. λ grows where
no cubic fits, as beside a jump, since the best one would swing widely between its points. A new
vertex starts from the mean of the cubics at the ends of its edge.

Each round bisects the leaves with the worst points, gives the new leaves points, and refits the
vertices whose points have changed. When none is left to bisect, fresh points test every leaf.
At the end, the surpluses that are small beside the errors are dropped, and with them their weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from .._arguments import Booleans, Floats, Integers
from .._kernels import kernel
from .._records import Record
from ..networks import Cube, PiecewiseCubic, SimplexTree, inherited, monomials
from ._fit import TARGET_MARGIN, Candidate, History, StagingRule
from ._labels import root_mean_square
from ._modes import ModalSum
from ._settings import Deadline
from ._sources import SolutionSource


@dataclass(frozen=True)
class TreeTuning:
    """Triples are for 1-d, 2-d and 3-d."""

    #: The points of a leaf. A cubic then has some ten for each of its coefficients.
    leaf_points: tuple[int, ...] = (12, 12, 10)
    #: Below 1, a leaf's points crowd towards its faces and corners, where errors are largest.
    concentration: float = 0.7
    #: Of the points in a leaf that the boundary may cut, this fraction are moved onto it. From
    #: inside they reach re-entrant corners, which are closest to no point outside.
    onto_boundary: float = 0.2
    #: ε and λ.
    least_weight: float = 0.002
    stiffness: float = 1e-6
    #: λ grows by this times the fraction of the values' variance that the best cubic leaves.
    roughness: float = 0.1
    #: λ for the first cubics, which have many points and inherit nothing.
    first_stiffness: float = 1e-12
    #: The most vertices, as they take time, and the most weights of their network.
    most_vertices: tuple[int, ...] = (5000, 40_000, 45_000)
    most_weights: int = 385_000
    #: A mode's coefficient takes about so many of them for each parameter.
    coefficient_weights: int = 4000
    #: A `target_error` may take this many times more of both.
    more_for_target: int = 4
    #: A surplus is dropped if it is below this fraction of the error that most leaves have.
    negligible: float = 0.15
    #: Fresh points test the tree when it meets the tolerance, or has these fractions of its room.
    tests: tuple[float, ...] = (0.85, 0.95, 1.0)
    test_points: int = 3
    #: A round bisects at most `growth` × the vertices' count of diamonds, the worst first.
    growth: float = 0.25
    #: A bisection may force those of its ancestors, so room is kept for this many vertices each.
    ancestors: int = 8
    #: "Worst" is by error × width to this power, lest a discontinuity take all the vertices.
    width_power: float = 0.25
    #: A jump is followed down to these widths, if it is at points, along curves, or on surfaces.
    width_at_jumps: tuple[float, ...] = (2.0**-12, 2.0**-8, 2.0**-7)
    #: v's largest error is some thirty times its RMS error bar, so following it more closely than
    #: this many times the bar gains nothing.
    label_errors: float = 3.0
    #: The least tolerance without a target, and with one, as fractions of u's range.
    finest: tuple[float, float] = (3e-6, 1e-12)


class TreeLearner:
    """A `Learner` for a `SolutionSource`. Its steps are rounds, and each stage grows a new tree."""

    method = "compile"
    rule = StagingRule(most_stages=3, greatest_gain=10.0, least_gain=0.15)

    def __init__(
        self,
        most_steps: int | None,
        effort: float,
        verbose: int,
        rng: np.random.Generator,
        tuning: TreeTuning = TreeTuning(),
    ) -> None:
        self.history = History(most_steps or math.inf)
        self._effort = effort
        self._verbose = verbose
        self._rng = rng
        self._tuning = tuning
        #: The tolerance over the target. Fresh points err more than fitted ones, so it is well
        #: below 1, and each stage that misses lowers it.
        self._margin = 0.7 * TARGET_MARGIN

    def improve(
        self, source: SolutionSource, target: float | None, deadline: Deadline
    ) -> Candidate:
        tuning = self._tuning
        room = self._effort
        if target is None:
            tolerance = tuning.finest[0] * source.span / self._effort
            tolerance = max(tolerance, tuning.label_errors * source.error)
        else:
            room *= tuning.more_for_target
            tolerance = max(self._margin * target, tuning.finest[1] * source.span, source.error)
            self._margin *= 0.6
        largest = np.abs(source.validation.values).max(initial=0.0) or 1e-100
        tolerance += 1e-14 * largest  # For rounding
        fitter = TreeFitter(source, tolerance, self._rng, tuning)
        self._grow(fitter, source, room, deadline.part(0.6))
        model = source.modes.summed(fitter.pruned())
        if isinstance(model, ModalSum):
            return Candidate(model, partial(model.network, fitter.error, self._rng), model=model)
        return Candidate(model, model.network, model=model)

    def _grow(
        self, fitter: TreeFitter, source: SolutionSource, room: float, deadline: Deadline
    ) -> None:
        from tqdm.auto import tqdm

        def note() -> None:
            errors = source.validation.errors(source.modes.summed(fitter.model))
            self.history.note(1, fitter.mean_square, float(np.square(root_mean_square(errors))))
            bar.update(len(fitter.tree.lattice) - bar.n)

        def may_go_on() -> bool:
            return self.history.n_steps < self.history.most_steps and deadline.left() > 0

        with tqdm(desc="fitting", unit=" vertices", disable=not self._verbose) as bar:
            note()
            for count, fraction in enumerate(self._tuning.tests):
                if count and may_go_on():
                    fitter.test()
                    note()
                while may_go_on() and fitter.refine(fraction * fitter.most_vertices(room)):
                    note()


@dataclass(frozen=True, eq=False)
class _Sample(Record):
    """Points in the tree's coordinates, with a row of modes and the length of its error."""

    z: Floats
    values: Floats
    leaves: Integers
    errors: Floats


class TreeFitter:
    """A tree, its cubics, and the points to which they are fitted."""

    def __init__(
        self, source: SolutionSource, tolerance: float, rng: np.random.Generator, tuning: TreeTuning
    ) -> None:
        self._source = source
        self._tolerance = tolerance
        self._rng = rng
        self._tuning = tuning
        self._member = source.labeller.members[0]
        self._cube = Cube.around(self._member.domain.bounds)
        self.tree = SimplexTree(source.labeller.dim)
        #: Of the jump beside each node: NaN until it is needed.
        self._jump_sizes = np.zeros(0)
        self._sample = self._labelled(source.spread_points(tuning.leaf_points[0] * 200))
        #: A power of 2 near the largest value. In this unit, squares of values stay in range.
        self._unit = math.ldexp(0.5, math.frexp(np.abs(self._sample.values).max(initial=0.0))[1])
        means = self._sample.values.mean(axis=0)
        shape = len(self.tree.lattice), len(means), len(monomials(self.tree.dim, 3))
        self._cubics = np.zeros(shape)
        self._cubics[:, :, 0] = means
        self._refit(np.flatnonzero(self.tree.is_leaf), tuning.first_stiffness)

    @property
    def model(self) -> PiecewiseCubic:
        return PiecewiseCubic.blending(self._cube, self.tree, self._cubics)

    @property
    def mean_square(self) -> float:
        errors = self._sample.errors
        return float(np.square(root_mean_square(errors[:: len(errors) // 20_000 + 1])))

    @property
    def error(self) -> float:
        """The tolerance, or if the tree is out of room, about the error that most leaves have."""
        return max(self._tolerance, 2 * self._usual_error(0.9))

    def _usual_error(self, fraction: float) -> float:
        """That which this fraction of the points meet, of those that are not beside jumps."""
        sample = self._sample.take(slice(None, None, len(self._sample) // 50_000 + 1))
        at_jump = np.isin(sample.leaves, np.flatnonzero(self._jump_sizes > 0))
        return float(np.quantile(np.where(at_jump, 0.0, sample.errors), fraction))

    def pruned(self) -> PiecewiseCubic:
        model = self.model
        return model.pruned(self._tuning.negligible * self.error / model.n_outputs**0.25)

    def most_vertices(self, room: float) -> float:
        """With this multiple of the usual room, if further vertices take weights as these do."""
        tuning = self._tuning
        model = self.model
        most = room * tuning.most_vertices[self.tree.dim - 1]
        n_coefficients = model.n_outputs * self._source.labeller.n_parameters
        weights = max(room, 1) * tuning.most_weights - tuning.coefficient_weights * n_coefficients
        if model.n_weights < weights / 2:
            return most
        return min(most, len(self._cubics) * weights / self.pruned().n_weights)

    def refine(self, most_vertices: float) -> bool:
        """One round. Returns whether any leaf needed it, and there was room."""
        tree = self.tree
        tuning = self._tuning
        n_vertices = len(tree.lattice)
        room = (most_vertices - n_vertices) / tuning.ancestors
        diamonds = self._worst_diamonds()[: int(min(tuning.growth * n_vertices + 8, max(room, 0)))]
        if not len(diamonds) or room < most_vertices / 2000:
            return False
        n_nodes = len(tree.depths)
        tree.bisect(diamonds)
        self._inherit()

        sample = self._sample
        is_leaf = tree.is_leaf
        moved = np.flatnonzero(~is_leaf[sample.leaves])
        sample.leaves[moved] = tree.locate(sample.z[moved])[0]
        new = n_nodes + np.flatnonzero(is_leaf[n_nodes:])
        held = np.bincount(sample.leaves[moved], minlength=len(is_leaf))[new]
        lacking = np.maximum(tuning.leaf_points[tree.dim - 1] - held, 0)
        self._sample = _Sample.joined(sample, self._labelled(self._points_in(new, lacking)))
        self._refit(new, tuning.stiffness)
        return True

    def test(self) -> None:
        """Label fresh points in every leaf and on the boundary, and fit those that are missed."""
        leaves = np.flatnonzero(self.tree.is_leaf)
        in_leaves = self._points_in(leaves, np.full(len(leaves), self._tuning.test_points))
        spread = self._source.spread_points(len(leaves) // 2 + 2000)
        fresh = self._labelled(np.vstack([in_leaves, spread]))
        fitted = self.model.in_leaves(fresh.z, *self.tree.locate(fresh.z))
        fresh.errors[:] = np.hypot.reduce(fitted - fresh.values, axis=1, initial=0.0)
        # A tree that is out of room misses many points, but only its worst ones will be served.
        usual = self._usual_error(0.999)
        missed = fresh.take(fresh.errors > max(self._tolerance, usual))
        self._sample = _Sample.joined(self._sample, missed)
        self._refit(missed.leaves, self._tuning.stiffness)

    def _worst_diamonds(self) -> Integers:
        """Those with a point that misses the tolerance, but for small leaves beside jumps."""
        tree = self.tree
        errors = self._sample.errors
        rows = np.flatnonzero(errors > self._tolerance)
        worst = np.zeros(len(tree.depths))
        np.maximum.at(worst, self._sample.leaves[rows], errors[rows])
        leaves = np.flatnonzero(worst)
        leaves = leaves[~self._is_at_jump(leaves)]
        priorities = worst[leaves] * self.tree.widths(leaves) ** self._tuning.width_power
        diamonds = self.tree.diamonds(leaves[np.argsort(-priorities, kind="stable")])
        diamonds = diamonds[diamonds >= 0]
        return diamonds[np.sort(np.unique(diamonds, return_index=True)[1])]

    def _is_at_jump(self, leaves: Integers) -> Booleans:
        tree = self.tree
        n_new = len(tree.depths) - len(self._jump_sizes)
        self._jump_sizes = np.append(self._jump_sizes, np.full(n_new, np.nan))
        # Contacts are d − 1 dimensional, and jumps in the boundary data d − 2.
        extent = max(tree.dim - (1 if self._member.has_contacts else 2), 0)
        is_small = tree.widths(leaves) <= self._tuning.width_at_jumps[extent]
        unknown = leaves[is_small & np.isnan(self._jump_sizes[leaves])]
        self._jump_sizes[unknown] = self._member.jumps_in_space(self._corners(unknown).mean(axis=1))
        return self._jump_sizes[leaves] > 0

    def _corners(self, leaves: Integers) -> Floats:
        """In the problem's coordinates."""
        return self._cube.origin + self._cube.side * self.tree.positions[self.tree.corners[leaves]]

    def _inherit(self) -> None:
        """Give new vertices cubics: the coarsest first, as they may end the others' edges."""
        n_old = len(self._cubics)
        self._cubics = np.pad(self._cubics, ((0, len(self.tree.lattice) - n_old), (0, 0), (0, 0)))
        for vertices in self.tree.generations(n_old):
            self._cubics[vertices] = inherited(self.tree, self._cubics, vertices, 3)

    def _points_in(self, leaves: Integers, counts: Integers) -> Floats:
        """Random points of these leaves. Those outside the domain are put on or just within it."""
        tree = self.tree
        rng = self._rng
        member = self._member
        corners = self._corners(leaves)
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        depths = member.clearances(centres)
        owners = np.repeat(np.arange(len(leaves)), counts * (depths > -radii))
        weights = rng.dirichlet(np.full(tree.dim + 1, self._tuning.concentration), len(owners))
        points = np.einsum("nc,nci->ni", weights, corners[owners])

        # In leaves that the boundary may cut, points outside and a few inside go onto it. Half of
        # those from outside go on inwards, by up to as far again.
        rows = np.flatnonzero((depths < radii)[owners])
        is_outside = member.clearances(points[rows]) < 0
        is_moved = is_outside | (rng.random(len(rows)) < self._tuning.onto_boundary)
        rows = rows[is_moved]
        closest = member.closest_points(points[rows])
        steps = closest - points[rows]
        inner = closest + steps * rng.random((len(rows), 1))
        is_inner = is_outside[is_moved] & (rng.random(len(rows)) < 0.5)
        is_inner[is_inner] = member.clearances(inner[is_inner]) > 0
        points[rows] = np.where(is_inner[:, None], inner, closest)
        # A point that has left its leaf far behind would only crowd another.
        return np.delete(points, rows[np.linalg.norm(steps, axis=1) > radii[owners[rows]]], axis=0)

    def _labelled(self, points: Floats) -> _Sample:
        points, values = self._source.label(points)
        z = self._cube.scaled(points)
        return _Sample(z, values, self.tree.locate(z)[0], np.zeros(len(z)))

    def _refit(self, leaves: Integers, stiffness: float) -> None:
        """Fit the cubics at these leaves' corners, and find the errors that this changes."""
        tree = self.tree
        sample = self._sample
        is_changed = np.zeros(len(self._cubics), bool)
        is_changed[tree.corners[leaves]] = True
        rows = np.flatnonzero(np.take(is_changed[tree.corners].any(axis=1), sample.leaves))
        rows = rows[np.argsort(sample.leaves[rows], kind="stable")]  # For the cache
        z = sample.z[rows]
        values = sample.values[rows]
        owners, hats = tree.locate(z)
        weights = hats.ravel() ** 2 + self._tuning.least_weight
        starts = (tree.dim + 1) * np.arange(len(rows) + 1)
        shape = len(rows), len(is_changed)
        # Column a of `stars` has the weights of the points in the simplices about the vertex a.
        stars = sparse.csr_array((weights, tree.corners[owners].ravel(), starts), shape).tocsc()
        starts = stars.indptr.astype(np.int64)
        members = stars.indices.astype(np.int64, copy=False)
        # A vertex that has no points keeps its cubic.
        vertices = np.flatnonzero(is_changed & (np.diff(starts) > 0))
        positions = tree.positions
        factors = monomials(tree.dim, 3)
        scaled = values / self._unit
        for block in np.array_split(vertices, len(vertices) // 1024 + 1):
            centres = positions[block]
            products, radii, levels = _mean_products(
                starts[block], starts[block + 1], members, stars.data, centres, z, scaled, factors
            )
            scales = radii[:, None, None] ** np.count_nonzero(factors, axis=1)
            old = self._cubics[block] / self._unit * scales
            old[:, :, 0] -= levels
            changes = _changes(products, old.mT, stiffness, self._tuning.roughness)
            self._cubics[block] += changes.mT / scales * self._unit
        errors = self.model.in_leaves(z, owners, hats) - values
        sample.errors[rows] = np.hypot.reduce(errors, axis=1, initial=0.0)


def _changes(products: Floats, old: Floats, stiffness: float, roughness: float) -> Floats:
    """What to add to each vertex's cubics, which are the columns of `old`, for the best fit.

    `products` holds the weighted means [[A, b], [bᵀ, s]] of monomials and values. With P the
    penalty, the change solves (A + λP) δ = b − A old. A first solve with λ = `stiffness` leaves the
    mean square s − 2qᵀb + qᵀAq, and its fraction of the values' variance sets λ for the second.
    """
    n_terms = old.shape[1]
    matrices = products[:, :n_terms, :n_terms]
    sides = products[:, :n_terms, n_terms:]
    squares = np.einsum("nmm->n", products[:, n_terms:, n_terms:])
    misfits = sides - matrices @ old
    penalty = np.diag(np.arange(n_terms) > 0)
    best = old + np.linalg.solve(matrices + stiffness * penalty, misfits)
    unexplained = squares - np.einsum("ntm,ntm->n", best, 2 * sides - matrices @ best)
    variances = squares - np.sum(sides[:, 0] ** 2, axis=1)
    fractions = np.clip(unexplained / np.maximum(variances, 1e-300), 0, 1)
    stiffnesses = stiffness + roughness * fractions
    return np.linalg.solve(matrices + stiffnesses[:, None, None] * penalty, misfits)


@kernel
def _mean_products(
    starts: Integers,
    stops: Integers,
    members: Integers,
    weights: Floats,
    centres: Floats,
    points: Floats,
    values: Floats,
    factors: Integers,
) -> tuple[Floats, Floats, Floats]:
    """For each centre, the weighted mean of ccᵀ, where c has the monomials and then the values.

    Its points are members[start:stop]. The other results are their largest offset, which is the
    monomials' unit, and the first one's values, which are taken off all lest digits cancel.
    """
    n_centres, dim = centres.shape
    n_terms = len(factors)
    n_columns = n_terms + values.shape[1]
    means = np.empty((n_centres, n_columns, n_columns))
    levels = np.empty((n_centres, values.shape[1]))
    radii = np.empty(n_centres)
    for centre in range(n_centres):
        start = starts[centre]
        n = stops[centre] - start
        offsets = np.ones((dim + 1, n))
        roots = np.empty(n)
        design = np.empty((n_columns, n))
        radius = 1e-9
        total = 0.0
        for output in range(values.shape[1]):
            levels[centre, output] = values[members[start], output]
        for k in range(n):
            point = members[start + k]
            total += weights[start + k]
            roots[k] = math.sqrt(weights[start + k])
            for output in range(values.shape[1]):
                rise = values[point, output] - levels[centre, output]
                design[n_terms + output, k] = roots[k] * rise
            for axis in range(dim):
                offsets[axis + 1, k] = points[point, axis] - centres[centre, axis]
                radius = max(radius, abs(offsets[axis + 1, k]))
        for term in range(n_terms):
            scale = 1.0
            for index in factors[term]:
                scale /= radius if index else 1.0
            first = offsets[factors[term, 0]]
            second = offsets[factors[term, 1]]
            third = offsets[factors[term, 2]]
            for k in range(n):
                design[term, k] = scale * roots[k] * first[k] * second[k] * third[k]
        products = np.dot(design, design.T)
        for i in range(n_columns):
            for j in range(n_columns):
                means[centre, i, j] = products[i, j] / total
        radii[centre] = radius
    return means, radii, levels
