"""Measures a finished network on fresh points, with walks spent where they decide the result."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ..domains import nearest_boundary
from ..networks import ReluNetwork
from ..problems import Problem
from ._deadline import Deadline
from ._jumps import Jump
from ._labeller import Labeller, Labels, joined
from ._points import boundary_data, boundary_points, layer_points, scatter
from ._report import ErrorReport, report_errors, rms_less_noise, significant_error
from ._roughness import rough_points
from ._scaling import root_mean_square

_FIRST_WALKS = 16
_FEWEST_POINTS, _MOST_POINTS = 320, 2000
_BOUNDARY_POINTS_PER_INTERIOR_POINT, _MOST_BOUNDARY_POINTS = 4, 50_000
_MOST_ROUGH_POINTS, _MOST_EVALUATIONS, _EVALUATIONS_PER_SECOND_LEFT = 80, 200_000, 30_000
_N_CLIMBS, _N_CLIMBERS = 3, 32
# Labels are precise enough once the sup error is this many times their standard error.
_PRECISION = 10
_SHARE_FOR_ALL_POINTS = 0.5


def measure(
    network: ReluNetwork,
    labeller: Labeller,
    n_points: int | None,
    jump: Jump | None,
    n_walks: float,
    deadline: Deadline,
    rng: np.random.Generator,
) -> ErrorReport:
    """Spend up to `n_walks` on `n_points` interior points, or as many as they label precisely."""
    problem, for_all = labeller.problem, deadline.part(_SHARE_FOR_ALL_POINTS)
    n_boundary = _BOUNDARY_POINTS_PER_INTERIOR_POINT * (n_points or _MOST_POINTS)
    exact = _search_boundary(network, problem, min(n_boundary, _MOST_BOUNDARY_POINTS), jump, rng)
    exact_errors = network(exact.points) - exact.values
    boundary_error = float(np.abs(exact_errors).max())

    if n_points is None:
        ratio = min(5 * labeller.deviation / boundary_error, 1e6) if boundary_error else 0.0
        affordable = min(_SHARE_FOR_ALL_POINTS * n_walks, labeller.walks_within(for_all))
        # On a line few points miss little, and the network is so accurate that walks are scarce.
        fewest = _FEWEST_POINTS // (4 if problem.domain.dim == 1 else 1)
        n_points = int(np.clip(affordable / max(ratio**2, 64), fewest, _MOST_POINTS))
    n_layer, n_rough = (n_points + 4) // 8, min(n_points // 4, _MOST_ROUGH_POINTS)
    n_uniform = n_points - n_layer - n_rough
    points = problem.domain.sample(n_uniform, rng)
    if n_rough:
        n_evaluations = min(_MOST_EVALUATIONS, _EVALUATIONS_PER_SECOND_LEFT * deadline.left())
        rough = rough_points(network, problem.domain, n_rough, n_evaluations, rng)
        points = np.vstack([points, layer_points(problem.domain, n_layer, rng), rough])

    held_out = _HeldOutLabels(labeller, points, network(points), boundary_error)
    held_out.add_walks_to_all(_SHARE_FOR_ALL_POINTS * n_walks, for_all)
    # Labels that gain walks because they look bad would bias a mean, so the RMS comes first.
    rms = rms_less_noise(held_out.errors[:n_uniform], held_out.noise[:n_uniform])
    held_out.add_walks_to_worst(n_walks, deadline)
    labels, errors = joined(held_out.labels, exact), np.append(held_out.errors, exact_errors)
    label_std = root_mean_square(held_out.noise)
    return report_errors(labels, errors, n_uniform, n_points, rms, label_std, jump)


def _search_boundary(
    network: ReluNetwork, problem: Problem, n: int, jump: Jump | None, rng: np.random.Generator
) -> Labels:
    """Random boundary points, then others around the worst so far, and both sides of a jump."""
    domain = problem.domain
    points, parts = boundary_points(domain, n, rng)
    values = boundary_data(problem, points, parts)
    errors = np.abs(network(points) - values)
    for _ in range(_N_CLIMBS):
        worst = points[np.argsort(errors, kind="stable")[-_N_CLIMBERS:]]
        found, parts = nearest_boundary(domain, scatter(domain, np.repeat(worst, 8, axis=0), rng))
        data = boundary_data(problem, found, parts)
        points, values = np.vstack([points, found]), np.append(values, data)
        errors = np.append(errors, np.abs(network(found) - data))
    if jump is not None:
        points, values = np.vstack([points, jump.points]), np.append(values, jump.values)
    distinct = np.sort(np.unique(points @ rng.random(domain.dim) + values, return_index=True)[1])
    return Labels(points, values, np.zeros(len(values))).take(distinct)


class _HeldOutLabels:
    """Interior labels that gain walks until their noise no longer hides the network's error."""

    def __init__(
        self, labeller: Labeller, points: Floats, predictions: Floats, boundary_error: float
    ) -> None:
        self._labeller, self._predictions = labeller, predictions
        self._boundary_error = boundary_error
        self._counts, self._visits = np.zeros((2, len(points)), np.int64)
        self.labels = Labels(points, np.zeros(len(points)), np.zeros(len(points)))
        self.noise = np.zeros(len(points))
        self._add_walks(np.arange(len(points)), min(_FIRST_WALKS, max(labeller.max_walks, 2)))
        # No float32 network is worth measuring more finely than this.
        self._negligible = 1e-7 * root_mean_square(self.labels.values - self.labels.values.mean())

    @property
    def errors(self) -> Floats:
        return self._predictions - self.labels.values

    def add_walks_to_all(self, n_walks: float, deadline: Deadline) -> None:
        rows = np.arange(len(self._counts))
        while True:
            noise, count = root_mean_square(self.noise), int(self._counts[0])
            rms = rms_less_noise(self.errors, self.noise)
            goal = max(min(self._significant_error() / _PRECISION, rms), self._negligible)
            if noise <= goal or not goal:
                return
            wanted = count * np.clip(1.2 * min(noise / goal, 4) ** 2 - 1, 1, 15)
            affordable = self._left(n_walks, deadline) / len(rows)
            extra = int(min(wanted, affordable, self._labeller.max_walks - count))
            if extra < count / 4 + 2:
                return
            self._add_walks(rows, extra)

    def add_walks_to_worst(self, n_walks: float, deadline: Deadline) -> None:
        """Double the walks of the points that may hold the largest error, the likeliest first."""
        while True:
            sure, std, errors = self._significant_error(), self.labels.std, np.abs(self.errors)
            is_open = (errors + 2 * std > sure) & (std > max(sure / _PRECISION, self._negligible))
            rows = np.flatnonzero(is_open & (2 * self._counts <= self._labeller.max_walks))
            rows = rows[np.argsort(-(errors + std)[rows], kind="stable")]
            left = self._left(n_walks, deadline)
            if not len(rows) or left < self._counts[rows[0]]:
                return
            stride = min(max(left / 4, n_walks / 50), left)
            rows = rows[: max(np.searchsorted(np.cumsum(self._counts[rows]), stride), 1)]
            counts = self._counts[rows]
            for count in np.unique(counts):
                self._add_walks(rows[counts == count], int(count))

    def _significant_error(self) -> float:
        return max(self._boundary_error, significant_error(self.errors, self.labels.std))

    def _left(self, n_walks: float, deadline: Deadline) -> float:
        return min(n_walks - self._counts.sum(), 0.9 * self._labeller.walks_within(deadline))

    def _add_walks(self, rows: np.ndarray, count: int) -> None:
        count -= count % 2
        points, values, std = self.labels
        new, noise = self._labeller.label_in_halves(points[rows], count, self._visits[rows])
        self._counts[rows] += count
        self._visits[rows] += 1
        share = count / self._counts[rows]
        values[rows] += share * (new.values - values[rows])
        self.noise[rows] += share * (noise - self.noise[rows])
        std[rows] = np.hypot((1 - share) * std[rows], share * new.std)
