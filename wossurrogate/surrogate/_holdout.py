"""Measures a finished network on fresh points, with walks spent where they decide the result."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ..networks import ReluNetwork
from ..problems._problem import Problem
from ._clock import Deadline
from ._jumps import Jump
from ._labeller import Labeller, Labels, joined
from ._points import boundary_data, boundary_points, layer_points, scatter
from ._report import ErrorReport, report_errors, rms_less_noise, sure_error
from ._scaling import root_mean_square

_FIRST_WALKS = 32
_BOUNDARY_POINTS_PER_INTERIOR_POINT, _MOST_BOUNDARY_POINTS = 8, 50_000
_N_CLIMBS, _N_CLIMBERS = 3, 32
# Labels are precise enough once the sup error is this many times their standard error.
_PRECISION = 10
_SHARE_FOR_ALL_POINTS = 0.6


def measure(
    network: ReluNetwork,
    labeller: Labeller,
    n_points: int,
    jump: Jump | None,
    n_walks: float,
    deadline: Deadline,
    rng: np.random.Generator,
) -> ErrorReport:
    """Draw `n_points` interior points and more on the boundary, and spend up to `n_walks` in all."""
    problem, n_layer = labeller.problem, n_points // 4
    n_boundary = min(_BOUNDARY_POINTS_PER_INTERIOR_POINT * n_points, _MOST_BOUNDARY_POINTS)
    exact = _search_boundary(network, problem, n_boundary, jump, rng)
    exact_errors = network(exact.points) - exact.values

    points = problem.domain._sample(n_points - n_layer, rng)
    if n_layer:
        points = np.vstack([points, layer_points(problem.domain, n_layer, rng)])
    audit = _Audit(labeller, points, network(points), float(np.abs(exact_errors).max()))
    audit.sharpen_all(_SHARE_FOR_ALL_POINTS * n_walks, deadline.part(_SHARE_FOR_ALL_POINTS))
    # Labels that are redone because they look bad would bias a mean, so the RMS comes first.
    rms = rms_less_noise(audit.errors[: n_points - n_layer], audit.labels.std[: n_points - n_layer])
    audit.sharpen_contenders(n_walks, deadline)
    errors = np.concatenate([audit.errors, exact_errors])
    return report_errors(
        joined(audit.labels, exact), errors, n_points - n_layer, n_points, rms, jump
    )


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
        found, parts = domain._nearest(scatter(domain, np.repeat(worst, 8, axis=0), rng))
        data = boundary_data(problem, found, parts)
        points, values = np.vstack([points, found]), np.append(values, data)
        errors = np.append(errors, np.abs(network(found) - data))
    if jump is not None:
        points, values = np.vstack([points, jump.points]), np.append(values, jump.values)
    distinct = np.sort(np.unique(points @ rng.random(domain.dim) + values, return_index=True)[1])
    return Labels(points, values, np.zeros(len(values))).take(distinct)


class _Audit:
    """Interior labels that gain walks until their noise no longer hides the network's error."""

    def __init__(
        self, labeller: Labeller, points: Floats, predictions: Floats, boundary_error: float
    ) -> None:
        self._labeller, self._predictions = labeller, predictions
        self._boundary_error = boundary_error
        self._counts = np.full(len(points), min(_FIRST_WALKS, max(labeller.max_walks, 2)))
        self.labels = labeller.label(points, int(self._counts[0]))
        self._spent = float(self._counts.sum())
        # No float32 network is worth measuring more finely than this.
        self._negligible = 1e-7 * root_mean_square(self.labels.values - self.labels.values.mean())

    @property
    def errors(self) -> Floats:
        return self._predictions - self.labels.values

    def sharpen_all(self, n_walks: float, deadline: Deadline) -> None:
        rows = np.arange(len(self._counts))
        while True:
            noise, count = root_mean_square(self.labels.std), int(self._counts[0])
            rms = rms_less_noise(self.errors, self.labels.std)
            goal = max(min(self._sure_error() / _PRECISION, rms), self._negligible)
            if noise <= goal or not goal:
                return
            affordable = min(self._left(n_walks, deadline) / len(rows), self._labeller.max_walks)
            wanted = count * np.clip(1.3 * min(noise / goal, 10) ** 2, 2, 16)
            # A round repeats the walks of the one before, so a last small gain is not worth one.
            wanted = affordable if 4 * wanted > affordable and wanted == 16 * count else wanted
            if min(wanted, affordable) < 2 * count:
                return
            self._relabel(rows, int(min(wanted, affordable)))

    def sharpen_contenders(self, n_walks: float, deadline: Deadline) -> None:
        """Give more walks to the points that may hold the largest error, the likeliest first."""
        while True:
            sure, std = self._sure_error(), self.labels.std
            reach = np.abs(self.errors) + 2 * std
            is_open = (reach > sure) & (std > max(sure / _PRECISION, self._negligible))
            rows = np.flatnonzero(is_open & (4 * self._counts <= self._labeller.max_walks))
            if not len(rows):
                return
            rows = rows[np.argsort(-reach[rows], kind="stable")]
            count = self._counts[rows[0]]
            affordable = self._left(n_walks, deadline) / (4 * count)
            if affordable < 1:
                return
            rows = rows[self._counts[rows] == count][: max(int(affordable / 3), 1)]
            self._relabel(rows, 4 * int(count))

    def _sure_error(self) -> float:
        return max(self._boundary_error, sure_error(self.errors, self.labels.std))

    def _left(self, n_walks: float, deadline: Deadline) -> float:
        return min(n_walks - self._spent, 0.9 * self._labeller.walks_within(deadline))

    def _relabel(self, rows: np.ndarray, count: int) -> None:
        _, values, std = self._labeller.label(self.labels.points[rows], count)
        self.labels.values[rows], self.labels.std[rows], self._counts[rows] = values, std, count
        self._spent += count * len(rows)
