"""Measures a finished network on fresh points, with walks spent where they decide the result."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ..domains import Domain
from ..networks import ReluNetwork
from ._deadline import Deadline
from ._jumps import JUMP_RADIUS
from ._labeller import Labeller
from ._labels import Labels, joined, rms_less_noise, root_mean_square
from ._member import POINT_SOURCE_RADIUS
from ._parameter_values import corner_values, random_values, values_near
from ._points import LOW_DIMENSION, layer_points
from ._report import ErrorReport, report_errors
from ._roughness import rough_points
from ._search import Sizes, inner_peaks, search_boundary, search_interior, worst_apart

_FIRST_WALKS = 16
_FEWEST_POINTS = 320
_MOST_POINTS = 2000
_BOUNDARY_POINTS_PER_INTERIOR_POINT = 4
_MOST_BOUNDARY_POINTS = 50_000
_MOST_SEARCHED_POINTS = 200
_MOST_EVALUATIONS = 200_000
_EVALUATIONS_PER_SECOND_LEFT = 30_000
# The points that a search of full effort tries. The fewest are for up to 3-d, and above.
_BOUNDARY_TRIES = 20_000
_FEWEST_INTERIOR_TRIES = (300, 1200)
_MOST_INTERIOR_TRIES = 16_000
# Labels are precise enough once the sup error is this many times their standard error.
_PRECISION = 10
_SHARE_FOR_ALL_POINTS = 0.4
_SHARE_FOR_SEARCH = 0.3
_SHARES_BEFORE_CLIMBS = (0.5, 0.6)
_N_LAST_CLIMBERS = 4
# With 29 random values of a family's parameters, under 10% are worse, at 95% confidence.
_N_RANDOM_VALUES = 29
# The search then tries values around the worst so far, at these shares of the ranges.
_PARAMETER_STEPS = (0.15, 0.05)
_N_WORST_VALUES = 3
_N_NEARBY_VALUES = 3


def measure(
    network: ReluNetwork,
    labeller: Labeller,
    n_points: int | None,
    n_walks: float,
    effort: float,
    deadline: Deadline,
    rng: np.random.Generator,
) -> ErrorReport:
    """Spend up to `n_walks` on `n_points` interior points, or as many as they label precisely."""
    uniform, labeller = _held_out_members(labeller, n_points, deadline.part(0.3), rng)
    n_boundary = _BOUNDARY_POINTS_PER_INTERIOR_POINT * (n_points or _MOST_POINTS)
    exact = labeller.boundary(min(n_boundary, _MOST_BOUNDARY_POINTS), rng)
    search = _Search(network, labeller, effort, rng)
    search.on_boundary(labeller, exact, 1.0)

    for_all = deadline.part(_SHARE_FOR_ALL_POINTS)
    boundary_error = search.boundary_error()
    if n_points is None:
        ratio = min(5 * labeller.deviation / boundary_error, 1e6) if boundary_error else 1e6
        affordable = min(_SHARE_FOR_ALL_POINTS * n_walks, labeller.walks_within(for_all))
        # On a line few points miss little, and the network is so accurate that walks are scarce.
        fewest = _FEWEST_POINTS // (4 if network.n_inputs == 1 else 1)
        if any(len(member.peaks) for member in labeller.members):
            fewest *= 3  # The error beside a peak has many small hills to search.
        n_points = int(np.clip(affordable / max(ratio**2, 64), fewest, _MOST_POINTS))
    n_layer = (n_points + 4) // 8
    n_searched = min(n_points // 4, _MOST_SEARCHED_POINTS)
    n_uniform = n_points - n_layer - n_searched
    points = uniform.interior(Domain.sample, n_uniform, rng)
    if n_layer:
        points = np.vstack([points, labeller.interior(layer_points, n_layer, rng)])
    held_out = _HeldOutLabels(labeller, network, points, boundary_error)
    held_out.add_walks_to_all(_SHARE_FOR_ALL_POINTS * n_walks, for_all)
    # Labels that gain walks because they look bad would bias a mean, so the RMS comes first.
    rms = rms_less_noise(held_out.errors[:n_uniform], held_out.noise[:n_uniform])

    if n_searched:
        level = held_out.significant_error()
        search.inside(held_out.labels, level, _SHARE_FOR_SEARCH * n_walks, deadline.part(0.5))
        # The search favours lucky labels, so what it finds is labelled afresh.
        n_nearby = n_searched // 8
        found = search.worst_inside(n_searched - len(_SHARES_BEFORE_CLIMBS) * n_nearby, deadline)
        held_out.append(found, search.boundary_error())
        # Only precise labels tell which points are worst, so the last moves start from those.
        for share in _SHARES_BEFORE_CLIMBS if n_nearby else ():
            held_out.add_walks_to_worst(share * n_walks, deadline.part(0.3))
            order = np.argsort(-held_out.labels.significant(held_out.errors), kind="stable")
            worst = held_out.labels.points[np.resize(order[:_N_LAST_CLIMBERS], n_nearby)]
            held_out.append(labeller.nearby(worst, rng), search.boundary_error())
    held_out.add_walks_to_worst((1 - _SHARE_FOR_SEARCH) * n_walks, deadline)
    labels = joined(held_out.labels, exact, search.boundary)
    is_plain = np.arange(len(labels.values)) < n_points + len(exact.values)
    is_plain[n_points - n_searched : n_points] = False
    errors = labels.errors(network)
    details = {
        "label_std": root_mean_square(held_out.noise),
        "holdout_sup": float(np.abs(errors[is_plain]).max()),
        "n_parameter_values": len(uniform.members) if labeller.family else 0,
        **_singularities(labeller, labels, errors),
    }
    return report_errors(labels, errors, n_uniform, n_points, rms, **details)


def _held_out_members(
    labeller: Labeller, n_points: int | None, deadline: Deadline, rng: np.random.Generator
) -> tuple[Labeller, Labeller]:
    """Labellers at random values of the parameters, and at those and the corners."""
    if labeller.family is None:
        return labeller, labeller
    bounds = labeller.family.bounds
    most = (n_points or _MOST_POINTS) // 4 + 1
    corners = labeller.at(corner_values(bounds, most, rng), deadline.part(0.5), rng)
    uniform = labeller.at(random_values(bounds, min(_N_RANDOM_VALUES, most), rng), deadline, rng)
    return uniform, labeller.among(uniform.members + corners.members)


def _singularities(labeller: Labeller, labels: Labels, errors: Floats) -> dict[str, object]:
    size = max(member.size for member in labeller.members)
    details = dict[str, object]()
    if any(member.poles for member in labeller.members):
        details["source_radius"] = POINT_SOURCE_RADIUS * size
    if jumps := [(m.jump, m.parameters) for m in labeller.members if m.jump is not None]:
        jump, parameters = max(jumps, key=lambda pair: pair[0].size)
        is_away = labeller.jump_sizes(labels.points) == 0
        details |= {
            "jump": jump.size,
            "jump_point": np.append(jump.points[0], parameters),
            "jump_radius": JUMP_RADIUS * size,
            "sup_away_from_jump": float(np.abs(errors[is_away]).max(initial=0.0)),
        }
    return details


class _Search:
    """Collects the worst points, and beside a jump in the data also the worst away from it."""

    def __init__(
        self, network: ReluNetwork, labeller: Labeller, effort: float, rng: np.random.Generator
    ) -> None:
        self._network = network
        self._labeller = labeller
        self._rng = rng
        self._effort = max(effort**0.5, 0.1)
        self._measures: list[Sizes] = [self._sizes]
        if any(member.jump is not None for member in labeller.members):
            self._measures.append(lambda x: self._sizes(x) * (labeller.jump_sizes(x.points) == 0))
        self.boundary = self._interior = Labels.none(network.n_inputs)

    def boundary_error(self) -> float:
        return float(self._measures[-1](self.boundary).max(initial=0.0))

    def on_boundary(self, labeller: Labeller, starts: Labels, share: float) -> None:
        n = int(share * self._effort * _BOUNDARY_TRIES)
        for sizes in self._measures:
            found = search_boundary(sizes, labeller, starts, n, self._rng)
            self.boundary = joined(self.boundary, found)
        for member in labeller.members:
            if (jump := member.jump) is not None:
                sides = np.hstack([jump.points, np.tile(member.parameters, (2, 1))])
                self.boundary = joined(self.boundary, Labels(sides, jump.values, np.zeros(2)))

    def inside(self, known: Labels, level: float, n_walks: float, deadline: Deadline) -> None:
        """Search with labels whose noise is small beside `level`, as far as the walks allow."""
        labeller = self._labeller
        rng = self._rng
        sizes = self._measures[-1]
        n_walks = min(n_walks, labeller.walks_within(deadline))
        each = max(min(2 * _PRECISION * labeller.deviation / level, 1e6) ** 2 if level else 1e12, 4)
        fewest = _FEWEST_INTERIOR_TRIES[labeller.dim > LOW_DIMENSION]
        n = int(self._effort * np.clip(n_walks / each, fewest, _MOST_INTERIOR_TRIES))
        each = int(np.clip(n_walks / n, 2, min(each, max(labeller.max_walks, 2))))
        steps = _PARAMETER_STEPS if labeller.family and self._effort == 1 else ()
        near = self._worst(joined(known, self.boundary), 16)
        share = 1 / (1 + len(steps) / 2)
        time = deadline.part(share)
        self._interior = search_interior(sizes, labeller, near, int(share * n), each, time, rng)
        for step in steps:
            if labeller.family is None or not deadline.left():
                break
            worst = self._worst(joined(self._interior, self.boundary), _N_WORST_VALUES)
            near = worst.repeat(_N_NEARBY_VALUES, axis=0)
            values = near[:, labeller.dim :]
            values[:] = values_near(labeller.family.bounds, values, step, rng)
            nearby = labeller.at(values, Deadline(None), rng)
            self.on_boundary(nearby, nearby.on_boundary(near).known(), 0.3)
            found = search_interior(sizes, nearby, near, int(share * n / 2), each, deadline, rng)
            self._interior = joined(self._interior, found)

    def worst_inside(self, n: int, deadline: Deadline) -> Floats:
        """n points: peaks, the worst that were found, and where the network is roughest."""
        order = np.argsort(-self._measures[-1](self._interior), kind="stable")
        # Few walks may miss a narrow source even from its middle, so peaks are always kept.
        peaks = inner_peaks(self._labeller)[: n // 4]
        rng = self._rng
        points = np.vstack([peaks, self._interior.points[order[: n - n // 2 - len(peaks)]]])
        points = np.vstack([points, self._labeller.beside_peaks(n // 3 + 1, rng)])[:n]
        # A compiled network is smooth but for its tolerance, so its roughness says nothing.
        is_dense = isinstance(self._network.weights[0], np.ndarray)
        most = min(_MOST_EVALUATIONS * self._effort, _EVALUATIONS_PER_SECOND_LEFT * deadline.left())
        if len(points) < n and is_dense:
            others = rough_points(self._network, self._labeller, n - len(points), most, rng)
            points = np.vstack([points, others])
        elif len(points) < n:
            others = self._labeller.interior(layer_points, n - len(points), rng)
            points = np.vstack([points, others])
        return points

    def _sizes(self, labels: Labels) -> Floats:
        return np.abs(labels.errors(self._network))

    def _worst(self, labels: Labels, n: int) -> Floats:
        return labels.points[worst_apart(labels, self._measures[-1](labels), n)]


class _HeldOutLabels:
    """Interior labels that gain walks until their noise no longer hides the network's error."""

    def __init__(
        self, labeller: Labeller, network: ReluNetwork, points: Floats, boundary_error: float
    ) -> None:
        self._labeller = labeller
        self._network = network
        self.labels = Labels.none(network.n_inputs)
        self._counts = np.zeros(0, np.int64)
        self.noise, self._predictions = np.zeros((2, 0))
        self.append(points, boundary_error)
        # No network is worth measuring more finely than this.
        self._negligible = 1e-8 * root_mean_square(self.labels.values - self.labels.values.mean())

    @property
    def errors(self) -> Floats:
        return self._predictions - self.labels.values

    def append(self, points: Floats, boundary_error: float) -> None:
        """New points, with as many walks as the others have."""
        first = len(self._counts)
        zeros = np.zeros(len(points))
        count = self._counts[0] if first else min(_FIRST_WALKS, max(self._labeller.max_walks, 2))
        self._boundary_error = boundary_error
        self.labels = joined(self.labels, Labels(points, zeros, zeros))
        self.noise = np.append(self.noise, zeros)
        self._counts = np.append(self._counts, zeros.astype(np.int64))
        self._predictions = np.append(self._predictions, self._network(points))
        self._add_walks(first + np.arange(len(points)), int(count))

    def add_walks_to_all(self, n_walks: float, deadline: Deadline) -> None:
        rows = np.arange(len(self._counts))
        while True:
            noise = root_mean_square(self.noise)
            count = int(self._counts[0])
            rms = rms_less_noise(self.errors, self.noise)
            goal = max(min(self.significant_error() / _PRECISION, rms), self._negligible)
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
            sure = self.significant_error()
            std = self.labels.std
            errors = np.abs(self.errors)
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

    def significant_error(self) -> float:
        return max(self._boundary_error, float(self.labels.significant(self.errors).max()))

    def _left(self, n_walks: float, deadline: Deadline) -> float:
        return min(n_walks - self._counts.sum(), 0.9 * self._labeller.walks_within(deadline))

    def _add_walks(self, rows: np.ndarray, count: int) -> None:
        count -= count % 2
        points, values, std = self.labels
        new, noise = self._labeller.label_in_halves(points[rows], count)
        self._counts[rows] += count
        share = count / self._counts[rows]
        values[rows] += share * (new.values - values[rows])
        self.noise[rows] += share * (noise - self.noise[rows])
        std[rows] = np.hypot((1 - share) * std[rows], share * new.std)
