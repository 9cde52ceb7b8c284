"""The functions of each stage of a fit, and the conditions that they are fitted on."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from .._boundary import Boundary, BoundaryPoints
from .._jumps import find_jumps, find_junctions
from .._placement import Poles, along_gaps, refine, thinned
from ._conditions import Conditions, Interior
from ._terms import Chebyshev, JumpTerms, SmoothedPoles, Terms

#: A column was there before, or is one of the three kinds that a stage adds.
OLD, POLYNOMIAL, POLE, BUMP = range(4)
#: Each stage has up to this many times the functions of the last.
GROWTH = 1.5
_FIRST_POLYNOMIALS = {1: 16, 2: 60, 3: 100}
# No kind gets less than this share of a stage, so that it can show when it has begun to pay.
_LEAST_SHARE = 0.08
# The first bumps are as wide as this many spacings of the polynomials' zeros. A later one has this
# share of the width of those at its place, and neighbours are this share of their width apart.
_FIRST_WIDTH = 1.6
_NARROWING = 0.65
_SPACING = 0.5
# Points whose share of the variance is below this fraction of the worst one's can wait.
_PRIORITY_RANGE = 1 / 30
# For each polynomial: even points inside, and points tried just below the boundary.
_EVEN_ROWS = 1.75
_SHALLOW_ROWS = 1.5


class Basis:
    """Polynomials, poles outside the domain and bumps inside it.

    Attributes
    ----------
    terms : list of Terms
    kinds : ndarray of int
        For each of their functions, `OLD` or the kind that it has just been added as.
    training : Conditions
        Graded finer than the poles and bumps, so that a fit cannot hide a spike between them.
    """

    def __init__(self, boundary: Boundary, interior: Interior) -> None:
        self.boundary = boundary
        self._interior = interior
        self._dim = boundary.equation.dim
        self._n_polynomials = _FIRST_POLYNOMIALS[self._dim]
        self._poles = self._bumps = Poles.none(self._dim)
        self._jumps = find_jumps(boundary, boundary.spread) if self._dim == 2 else None
        has_junctions = self._dim == 2 and boundary.walls is not None
        self._junctions = find_junctions(boundary) if has_junctions else self._poles.points
        if boundary.walls is not None and self._dim > 1:
            self._poles = along_gaps(boundary)
        self._kept = self._on_boundary(boundary.spread)
        self._settle(self._n_polynomials, 0, 0)

    @property
    def size(self) -> int:
        return len(self.kinds)

    def validation(self) -> tuple[Conditions, Conditions]:
        """Fresh conditions: even ones, and graded ones."""
        count = 256 + self.size // 2
        outer = self._on_boundary(self.boundary.uniform(count // 2))
        even = Conditions.joined(outer, self._interior.uniform(2 * count))
        return even, Conditions.joined(self._graded(1), self._below(outer, count // 2))

    def grow(self, seen: Conditions, errors: Floats, gains: Floats, n_walks: float) -> None:
        """Share out a stage by what a function of each kind gained in the last one."""
        shares = (gains + 1e-9) ** 2
        shares = np.maximum(shares / shares.sum(), _LEAST_SHARE)
        quotas = (GROWTH - 1) * self.size * shares / shares.sum()
        errors = errors / np.abs(errors).max()
        is_inside = seen.is_inside
        worst = np.argsort(-np.abs(errors), kind="stable")[: 16 + self.size // 16]
        self._kept = Conditions.joined(self._kept, seen.take(worst))
        before = self._n_polynomials, len(self._poles.depths), len(self._bumps.depths)
        self._n_polynomials += int(quotas[0])
        if self._dim > 1:
            count = int(max(quotas[1], 12) / (1 + (self._dim == 2)))
            outer = seen.points[~is_inside], errors[~is_inside]
            added = refine(self.boundary, self._poles, *outer, count, n_walks, self._junctions)
            self._poles = Poles.joined(self._poles, added)
        count = int(max(quotas[2], 8))
        added = self._new_bumps(seen.points[is_inside], errors[is_inside], count, n_walks)
        self._bumps = Poles.joined(self._bumps, added)
        self._settle(*before)

    @property
    def _spacing(self) -> float:
        return 2 * self._n_polynomials ** (-1 / self._dim)

    def _new_bumps(self, points: Floats, errors: Floats, count: int, n_walks: float) -> Poles:
        """At the worst points, each narrower than what is there already."""
        from scipy.spatial import KDTree

        scales = np.full(len(points), _FIRST_WIDTH / _NARROWING * self._spacing)
        if len(self._bumps.depths):
            tree = KDTree(np.column_stack([self._bumps.points, self._bumps.depths]))
            scales = np.minimum(scales, tree.query(np.pad(points, [(0, 0), (0, 1)]))[0])
        priority = errors**2 * (scales**self._dim + 16 / n_walks)
        order = np.argsort(-priority, kind="stable")
        order = order[priority[order] > _PRIORITY_RANGE * priority.max()]
        widths = _NARROWING * scales
        rows = order[thinned(points[order], _SPACING * widths[order], count)]
        return Poles(points[rows], widths[rows], points[rows])

    def _graded(self, each: int) -> Conditions:
        boundary = self.boundary
        poles = self._poles
        bumps = self._bumps
        near = bumps.take(np.flatnonzero(boundary.depth(bumps.points) > -2 * bumps.depths))
        outer = [poles.samples(boundary, each), boundary.around(near.points, near.depths, 1)]
        if self._jumps is not None:
            outer.append(self._jumps.samples(boundary))
        return Conditions.joined(
            self._on_boundary(*outer),
            self._interior.around(poles.feet, poles.depths, 2 * each),
            self._interior.around(bumps.points, bumps.depths / 2, 2 * each),
        )

    def _below(self, outer: Conditions, count: int) -> Conditions:
        """Polynomials swing fastest near the boundary."""
        centres = self.boundary.rng.choice(outer.points, count)
        return self._interior.around(centres, np.full(count, self._spacing / 2), 1)

    def _on_boundary(self, *several: BoundaryPoints) -> Conditions:
        samples = BoundaryPoints.joined(*several)
        return self._interior.on_boundary(self._jumps.settle(samples) if self._jumps else samples)

    def _settle(self, n_old_polynomials: int, n_old_poles: int, n_old_bumps: int) -> None:
        boundary = self.boundary
        equation = self.boundary.equation
        polynomials, ranks = Chebyshev.on_box(equation, boundary.domain.bounds, self._n_polynomials)
        self.terms: list[Terms] = [polynomials]
        kinds = [np.where(ranks < n_old_polynomials, OLD, POLYNOMIAL)]
        if len(self._poles.depths) + len(self._bumps.depths):
            poles, own_kinds = self._smoothed_poles(n_old_poles, n_old_bumps)
            self.terms.append(poles)
            kinds.append(own_kinds)
        if self._jumps is not None:
            self.terms.append(JumpTerms(equation, self._jumps.family.to_state()))
            kinds.append(np.full(self.terms[-1].size, OLD))
        self.kinds = np.concatenate(kinds)

        count = self._n_polynomials
        outer = self._on_boundary(boundary.uniform(int(12 * count ** (1 - 1 / self._dim))))
        n_even = int(_EVEN_ROWS * count) + 256
        inner = self._interior.uniform(n_even), self._below(outer, int(_SHALLOW_ROWS * count))
        self.training = Conditions.joined(self._kept, outer, *inner, self._graded(2))

    def _smoothed_poles(self, n_old_poles: int, n_old_bumps: int) -> tuple[SmoothedPoles, Integers]:
        """In the plane a pole is two dipoles. They carry no flux, so each hole needs a monopole."""
        poles = self._poles
        bumps = self._bumps
        pole_kinds = np.where(np.arange(len(poles.depths)) < n_old_poles, OLD, POLE)
        bump_kinds = np.where(np.arange(len(bumps.depths)) < n_old_bumps, OLD, BUMP)
        groups = [(bumps, 1.0, -1, bump_kinds)]
        groups += [(poles, 0.0, axis, pole_kinds) for axis in ((0, 1) if self._dim == 2 else (-1,))]
        if self._dim == 2:
            deepest = poles.deepest()
            groups.append((deepest, 0.0, -1, np.full(len(deepest.depths), OLD)))
        parts = [
            (each.points, share * each.depths, np.full(len(kinds), axis), each.depths, kinds)
            for each, share, axis, kinds in groups
        ]
        *arrays, kinds = map(np.concatenate, zip(*parts, strict=True))
        return SmoothedPoles(self.boundary.equation, *arrays), kinds
