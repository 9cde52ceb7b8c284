"""Fits a `PiecewiseCubic` to a smooth solution v, and refines its tree where it misses v.

No global system is solved. Each vertex a fits its own cubic qₐ to the points of its simplices:

    minimise  Σ (φₐ² + ε) (qₐ − v)²  +  λ W ‖qₐ − the last qₐ‖²,

with W the sum of the weights, and the norm over terms of degree 1 to 3 in units of the points'
largest distance from a. The penalty settles what the points of a sliver leave open. A new vertex
starts from the mean of the cubics at the ends of its edge.

Each round bisects the leaves with the worst points, gives the new leaves points, and refits the
vertices whose points have changed. When none is left to bisect, fresh points test every leaf.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._arguments import Booleans, Floats, Integers
from .._kernels import kernel
from .._records import Record
from ..networks import Cube, PiecewiseCubic, SimplexTree, monomials, recentred
from ._fit import TARGET_MARGIN, Candidate, History, LabelSource, StagingRule
from ._labels import root_mean_square
from ._settings import Deadline
from ._solution import SolutionSource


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
    #: λ for the first cubics, which have many points and inherit nothing.
    first_stiffness: float = 1e-12
    #: With about 8, 11 and 16 weights for each vertex, a network stays under 400,000.
    most_vertices: tuple[int, ...] = (5000, 32_000, 23_000)
    #: A `target_error` may take this many times more.
    more_for_target: int = 4
    #: Fresh points test the tree whenever it meets the tolerance or has these fractions of them.
    tests: tuple[float, ...] = (0.85, 0.95, 1.0)
    test_points: int = 3
    #: A round bisects diamonds up to this fraction of the vertices, and up to the vertices that
    #: are left over this number, as each diamond brings ancestors. So the worst are served first.
    growth: float = 0.25
    ancestors: int = 8
    #: "Worst" is by error × width to this power, lest a discontinuity take all the vertices.
    width_power: float = 0.25
    #: A jump in the data is followed down to this width. In 3-d it is a whole curve.
    width_at_jumps: tuple[float, ...] = (1.0, 2.0**-12, 2.0**-7)
    #: Following v more closely than this many times its own RMS error gains nothing.
    label_errors: float = 2.0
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
        self._margin = 0.7 * TARGET_MARGIN

    def improve(self, source: LabelSource, target: float | None, deadline: Deadline) -> Candidate:
        assert isinstance(source, SolutionSource)
        tuning = self._tuning
        most = tuning.most_vertices[source.labeller.dim - 1] * self._effort
        if target is None:
            tolerance = tuning.finest[0] * source.span / self._effort
            tolerance = max(tolerance, tuning.label_errors * source.error)
        else:
            most *= tuning.more_for_target
            tolerance = max(self._margin * target, tuning.finest[1] * source.span, source.error)
            self._margin *= 0.6
        tolerance += 1e-14 * np.abs(source.validation.values).max()  # For v's rounding
        fitter = TreeFitter(source, tolerance, self._rng, tuning)
        self._grow(fitter, source, most, deadline)
        model = fitter.model
        return Candidate(model, model.network, model=model)

    def _grow(
        self, fitter: TreeFitter, source: SolutionSource, most: float, deadline: Deadline
    ) -> None:
        from tqdm.auto import tqdm

        def note(n_steps: int) -> None:
            validation = root_mean_square(source.validation.errors(fitter.model))
            self.history.note(n_steps, fitter.mean_square, validation * validation)
            bar.update(len(fitter.tree.lattice) - bar.n)

        def may_go_on() -> bool:
            return self.history.n_steps < self.history.most_steps and deadline.left() > 0

        with tqdm(desc="fitting", unit=" vertices", disable=not self._verbose) as bar:
            note(1)
            for count, fraction in enumerate(self._tuning.tests):
                if count and may_go_on():
                    fitter.test()
                    note(1)
                while may_go_on() and fitter.refine(fraction * most):
                    note(1)


@dataclass(frozen=True, eq=False)
class _Sample(Record):
    """Labelled points, in the tree's coordinates."""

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
        self._cubics = np.zeros((len(self.tree.lattice), len(monomials(self.tree.dim, 3))))
        self._sample = self._labelled(source.spread_points(tuning.leaf_points[0] * 200))
        self._cubics[:, 0] = self._sample.values.mean()
        self._refit(np.flatnonzero(self.tree.is_leaf), tuning.first_stiffness)

    @property
    def model(self) -> PiecewiseCubic:
        return PiecewiseCubic.blending(self._cube, self.tree, self._cubics)

    @property
    def mean_square(self) -> float:
        errors = self._sample.errors
        return float(np.square(root_mean_square(errors[:: len(errors) // 20_000 + 1])))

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
        fresh.errors[:] = self.model.in_leaves(fresh.z, *self.tree.locate(fresh.z)) - fresh.values
        # A tree that is out of room misses many points, but only its worst ones will be served.
        usual = np.quantile(np.abs(self._sample.errors), 0.999)
        missed = fresh.take(np.abs(fresh.errors) > max(self._tolerance, usual))
        self._sample = _Sample.joined(self._sample, missed)
        self._refit(missed.leaves, self._tuning.stiffness)

    def _worst_diamonds(self) -> Integers:
        """Those with a point that misses the tolerance, but for small leaves beside jumps."""
        tree = self.tree
        errors = np.abs(self._sample.errors)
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
        is_small = tree.widths(leaves) <= self._tuning.width_at_jumps[tree.dim - 1]
        unknown = leaves[is_small & np.isnan(self._jump_sizes[leaves])]
        self._jump_sizes[unknown] = self._member.jump_sizes(self._corners(unknown).mean(axis=1))
        return self._jump_sizes[leaves] > 0

    def _corners(self, leaves: Integers) -> Floats:
        """In the problem's coordinates."""
        return self._cube.origin + self._cube.side * self.tree.positions[self.tree.corners[leaves]]

    def _inherit(self) -> None:
        """Give new vertices cubics: the coarsest first, as they may end the others' edges."""
        positions = self.tree.positions
        new = np.arange(len(self._cubics), len(positions))
        self._cubics = np.pad(self._cubics, ((0, len(new)), (0, 0)))
        half_widths = self.tree.half_widths(new)
        for half_width in np.unique(half_widths)[::-1]:
            own = new[half_widths == half_width]
            ends = np.concatenate(self.tree.edge_ends(own))
            both = recentred(self._cubics[ends], positions[np.tile(own, 2)] - positions[ends], 3)
            self._cubics[own] = (both[: len(own)] + both[len(own) :]) / 2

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
        labels = self._source.label(points)
        z = self._cube.scaled(labels.points)
        return _Sample(z, labels.values, self.tree.locate(z)[0], np.zeros(len(z)))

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
        stars = sparse.csr_array((weights, tree.corners[owners].ravel(), starts), shape).tocsc()
        starts = stars.indptr.astype(np.int64)
        members = stars.indices.astype(np.int64, copy=False)
        # A vertex that has no points keeps its cubic.
        vertices = np.flatnonzero(is_changed & (np.diff(starts) > 0))
        positions = tree.positions
        factors = monomials(tree.dim, 3)
        penalty = stiffness * np.diag(factors.any(axis=1))
        for block in np.array_split(vertices, len(vertices) // 1024 + 1):
            centres = positions[block]
            normal, radii = _normal_equations(
                starts[block], starts[block + 1], members, stars.data, centres, z, values, factors
            )
            scales = radii[:, None] ** np.count_nonzero(factors, axis=1)
            last = (self._cubics[block] * scales)[:, :, None]
            matrices = normal[:, :-1, :-1]
            changes = np.linalg.solve(matrices + penalty, normal[:, :-1, -1:] - matrices @ last)
            self._cubics[block] += changes[:, :, 0] / scales
        sample.errors[rows] = self.model.in_leaves(z, owners, hats) - values


@kernel
def _normal_equations(
    starts: Integers,
    stops: Integers,
    members: Integers,
    weights: Floats,
    centres: Floats,
    points: Floats,
    values: Floats,
    factors: Integers,
) -> tuple[Floats, Floats]:
    """For each centre, the weighted mean of bbᵀ, with b the monomials and then the value.

    Its points are members[start:stop]. The second result is their largest offset, the unit of b.
    """
    n_centres, dim = centres.shape
    n_terms = len(factors)
    normal = np.empty((n_centres, n_terms + 1, n_terms + 1))
    radii = np.empty(n_centres)
    for centre in range(n_centres):
        start = starts[centre]
        n = stops[centre] - start
        offsets = np.ones((dim + 1, n))
        roots = np.empty(n)
        design = np.empty((n_terms + 1, n))
        radius = 1e-9
        total = 0.0
        for k in range(n):
            point = members[start + k]
            total += weights[start + k]
            roots[k] = math.sqrt(weights[start + k])
            design[n_terms, k] = roots[k] * values[point]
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
        for i in range(n_terms + 1):
            for j in range(n_terms + 1):
                normal[centre, i, j] = products[i, j] / total
        radii[centre] = radius
    return normal, radii
