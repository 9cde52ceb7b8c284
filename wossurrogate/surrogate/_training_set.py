"""The training set of a problem: labelled interior points, and exact ones on the boundary."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arguments import Floats
from ..domains import Domain
from ._deadline import Deadline
from ._faces import Quadric, towards_faces
from ._labeller import Labeller
from ._labels import Labels, Predictor, joined, root_mean_square
from ._member import Member
from ._points import LOW_DIMENSION, deep_points, layer_points
from ._search import inner_peaks, search_boundary, special_points

_MOST_ROWS_INSPECTED = 50_000
# Beside a jump in the data, a label counts as if it had this share of the jump as standard error.
_JUMP_ALLOWANCE = 0.2
# The standard error to aim at beside peaks, as a share of u's range, and the most to pay for it.
_NOISE_AT_PEAKS = 0.005
_MOST_TIMES_THE_WALKS = 64
_SECONDS_AT_PEAKS = 2e-3


class TrainingSet:
    """Rows that grow where a predictor errs most. `n_walks` is as in `Labeller.label`.

    Some rows crowd towards the `faces`, on a logarithmic scale. While `follows_ridges`, others
    fill the span of the data's ridges, out to its ends.
    """

    def __init__(
        self, labeller: Labeller, rng: np.random.Generator, faces: Sequence[Quadric] = ()
    ) -> None:
        self.labeller = labeller
        self.faces = faces
        self._rng = rng
        self.follows_ridges = True
        self.rows = Labels.none(labeller.dim + len(labeller.members[0].parameters))
        self.is_interior = np.zeros(0, bool)

    @property
    def n_interior(self) -> int:
        return int(self.is_interior.sum())

    def extend(
        self, n_interior: int, n_boundary: int, n_walks: int | None, deadline: Deadline
    ) -> Labels:
        """Add rows all over the domain, and return them."""
        interior = boundary = Labels.none(self.rows.points.shape[1])
        if n_boundary > 0:
            boundary = self._spread_on_boundary(n_boundary)
        if n_interior > 0:
            interior = self._label(self._spread(n_interior), n_walks, deadline)
        return self.add(interior, boundary)

    def refine(
        self,
        predict: Predictor,
        n_interior: int,
        n_boundary: int,
        n_walks: int | None,
        deadline: Deadline,
    ) -> Labels:
        """Add rows around the largest errors, among the rows so far and in a boundary search."""
        labeller = self.labeller
        rng = self._rng

        def sizes(labels: Labels) -> Floats:
            return allowing_for_jumps(labeller, labels).significant(labels.errors(predict))

        seen = rng.permutation(len(self.is_interior))[:_MOST_ROWS_INSPECTED]
        rows = self.rows.take(seen)
        is_exact = ~self.is_interior[seen]
        excess = rows.significant(rows.errors(predict))
        starts = rows.take(np.flatnonzero(is_exact)[np.argsort(-excess[is_exact])[:2000]])
        found = search_boundary(sizes, labeller, starts, 8 * n_boundary, rng)
        points = np.vstack([rows.points, found.points.repeat(8, axis=0)])
        excess = np.append(excess, sizes(found).repeat(8))
        chances = (excess / (excess.max() or 1.0)) ** 3 + 1e-12

        def children(n: int) -> Floats:
            parents = points[rng.choice(len(points), n, p=chances / chances.sum())]
            return labeller.scattered(parents, rng, finest=1e-7 if self.faces else 1e-3)

        inner, admitted = labeller.moved_inside(children(2 * n_interior))
        interior = self._label(inner[admitted][:n_interior], n_walks, deadline)
        return self.add(interior, joined(found, labeller.on_boundary(children(n_boundary)).known()))

    def add(self, interior: Labels, boundary: Labels) -> Labels:
        new = allowing_for_jumps(self.labeller, joined(interior, boundary))
        self.rows = joined(self.rows, new)
        is_interior = np.arange(len(new.values)) < len(interior.values)
        self.is_interior = np.append(self.is_interior, is_interior)
        return new

    def _label(self, rows: Floats, n_walks: int | None, deadline: Deadline) -> Labels:
        """Beside a peak, the luck of a few walks would pass for detail, so those rows get more."""
        labeller = self.labeller
        labels = labeller.label_until(deadline, rows, n_walks)
        if n_walks is None or not len(labels.values):
            return labels
        near = np.flatnonzero(labeller.apply(Member.is_beside_peak, labels.points))
        excess = (root_mean_square(labels.std[near]) / (_NOISE_AT_PEAKS * labeller.span or 1)) ** 2
        if excess > 2 and deadline.left():
            # Where a control leaves nothing but the peak, the other labels have very few walks.
            most = max(_MOST_TIMES_THE_WALKS * n_walks, _SECONDS_AT_PEAKS / labeller.cost)
            more = int(min(n_walks * excess, most, labeller.max_walks))
            again = labeller.label_until(deadline, labels.points[near], more)
            near = near[: len(again.values)]
            labels.values[near] = again.values
            labels.std[near] = again.std
        return labels

    def _spread_on_boundary(self, n: int) -> Labels:
        labeller = self.labeller
        rng = self._rng
        by_area = labeller.boundary(n - n // (2 if self.faces else 8), rng)
        others = [special_points(labeller, n // 10, rng)]
        if self.faces:
            others.append(towards_faces(by_area.points, self.faces, labeller.dim, rng))
        if self.follows_ridges and len(labeller.ridges):
            others.append(labeller.far_along_ridges(n // 8 + 1, rng))
        return joined(by_area, labeller.on_boundary(np.vstack(others)).known())

    def _spread(self, n: int) -> Floats:
        """n interior rows in random order, so that any leading part covers the domain."""
        labeller = self.labeller
        rng = self._rng
        n_layer = n // 5 + 1
        n_deep = n // (10 if labeller.dim <= LOW_DIMENSION else 3) + 1
        rows = [
            labeller.interior(layer_points, n_layer, rng),
            labeller.interior(deep_points, n_deep, rng),
            labeller.beside_peaks(n // 20 + 1, rng),
        ]
        if labeller.dim <= LOW_DIMENSION or len(inner_peaks(labeller)):
            guesses = labeller.scattered(special_points(labeller, n // 16, rng), rng, finest=1e-7)
            if self.faces:
                starts = labeller.interior(Domain.sample, n // 3 + 1, rng)
                guesses = np.vstack([guesses, towards_faces(starts, self.faces, labeller.dim, rng)])
            guesses, admitted = labeller.moved_inside(guesses)
            rows.append(guesses[admitted][: n // 2])
        if self.follows_ridges and len(labeller.ridges):
            rows.append(labeller.inwards(labeller.far_along_ridges(n // 4 + 1, rng), rng))
        rows.append(labeller.interior(Domain.sample, max(n - sum(map(len, rows)), 1), rng))
        return rng.permutation(np.vstack(rows))[:n]


def allowing_for_jumps(labeller: Labeller, labels: Labels) -> Labels:
    """The labels, with a standard error that covers what no continuous function can follow."""
    allowance = _JUMP_ALLOWANCE * labeller.jump_sizes(labels.points)
    return labels._replace(std=np.hypot(labels.std, allowance))
