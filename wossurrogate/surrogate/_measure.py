"""A finished network's errors, measured on fresh points with walks spent where they matter.

Random points give the RMS error, and Wilks's statement on the volume where the error is larger
than any found. A search then climbs from the worst of them. It favours lucky labels, so what it
finds is labelled afresh, and points that may hold the largest error get more and more walks. If a
smooth solution is at hand it *guides* a far denser search, but only walks measure what that finds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arguments import Floats, Integers
from ..networks import ReluNetwork
from ._fit import Differentiable
from ._labeller import Labeller
from ._labels import Labels, Predictor, rms_less_noise, root_mean_square
from ._points import (
    LOW_DIMENSION,
    NEAR,
    corner_values,
    layer_points,
    random_values,
    uniform_points,
)
from ._report import ErrorReport, ratio, report_errors
from ._search import (
    Sizes,
    dense_points,
    rough_points,
    search_boundary,
    search_interior,
    worst_apart,
)
from ._settings import Deadline


@dataclass(frozen=True)
class ReportTuning:
    #: The interior points. The error may exceed the sup on 1.5% of the volume with the fewest.
    n_points: tuple[int, int] = (320, 2000)
    #: A point's first walks. They are doubled as they are needed.
    first_walks: int = 16
    #: Labels are precise enough once the sup-error is this many times their standard error.
    precision: float = 10.0
    #: The fractions of the walks for the random points, and for the search.
    for_random_points: float = 0.4
    for_search: float = 0.3
    #: The points that a search of full effort tries on the boundary, where they need no walks.
    boundary_tries: int = 20_000
    #: Above 3-d they grow as d/3, since a climber has more ways to go, up to this factor.
    most_for_dimensions: float = 2.0
    #: Inside: the fewest up to 3-d, the fewest above, and the most.
    interior_tries: tuple[int, int, int] = (300, 1200, 16_000)
    #: The points that a guided search starts from, inside and on the boundary.
    guided_tries: int = 120_000
    #: A search has no use for more than this many of the worst points away from jumps.
    n_ranked: int = 2000
    #: The gradient is measured at up to this many uniform points, with this fraction of the walks.
    gradient_points: int = 256
    for_gradient: float = 0.1
    #: With 29 random values of a family's parameters, under 10% are worse, at 95% confidence.
    n_random_values: int = 29
    #: Fewer are solved, but at least four, if their grids would have more leaves than this in all.
    most_leaves: int = 150_000
    #: u changes fastest just after a switch. Times follow each by these fractions of the duration.
    delays: tuple[float, ...] = (1e-4, 1e-3, 3e-3, 0.0101, 0.015, 0.03)
    #: The search then tries values about the worst so far, at these fractions of the ranges.
    parameter_steps: tuple[float, ...] = (0.15, 0.05)


_TUNING = ReportTuning()


def measure(
    network: Differentiable,
    labeller: Labeller,
    n_points: int | None,
    n_walks: float,
    effort: float,
    deadline: Deadline,
    rng: np.random.Generator,
    guide: Predictor | None = None,
) -> ErrorReport:
    """Spend up to `n_walks` on `n_points` interior points, or as many as they label precisely.

    The search also climbs the network's distance from any `guide`, which needs no walks.
    """
    # First the boundary, where labels are free. Its error tells how precise the others must be.
    most = n_points or _TUNING.n_points[1]
    uniform, labeller = _held_out_members(labeller, most // 4 + 1, deadline.part(0.3), rng)
    exact = labeller.boundary(min(4 * most, 50_000), rng)
    search = _ErrorSearch(network, guide, labeller, effort, rng)
    search.on_boundary(labeller, Labels.joined(exact, search.all_parts()), 1.0, deadline.part(0.3))

    # Then random interior points: an eighth in the layer, and a quarter left for the search.
    time = deadline.part(_TUNING.for_random_points)
    for_random_points = min(_TUNING.for_random_points * n_walks, labeller.walks_within(time))
    n_points = n_points or _count_points(labeller, for_random_points, search.boundary_error())
    n_layer = (n_points + 4) // 8
    n_searched = min(n_points // 4, 200)
    held_out = _HeldOutLabels(labeller, network, search)
    held_out.append(uniform.interior(uniform_points, n_points - n_layer - n_searched, rng), time)
    n_uniform = len(held_out.labels)
    if n_layer:
        held_out.append(labeller.interior(layer_points, n_layer, rng), time)
    n_random = len(held_out.labels)
    held_out.add_walks_to_all(_TUNING.for_random_points * n_walks, time)
    # Labels that gain walks because they look bad would bias a mean, so the RMS comes first.
    rms = rms_less_noise(held_out.errors[:n_uniform], held_out.labels.noise[:n_uniform])
    for_gradient = _TUNING.for_gradient * n_walks
    rows = held_out.labels.points[: min(n_uniform, _TUNING.gradient_points)]
    gradient = _gradient_errors(network, labeller, rows, for_gradient, deadline.part(0.1))

    # Last, the search inside, and more walks wherever the largest error may be.
    if n_searched:
        held_out.append_worst(n_searched, n_walks, deadline, rng)
    held_out.add_walks_to_worst((1 - _TUNING.for_search) * n_walks, deadline)
    n_points = len(held_out.labels)
    labels = Labels.joined(held_out.labels, exact, search.boundary)
    errors = labels.errors(network)
    sizes = np.abs(errors)
    label_std = root_mean_square(held_out.labels.noise)
    if labeller.is_on_grid:
        # The labels' own error, such as that of the facets, which no walk shows.
        label_std = float(np.median(held_out.labels.std))
        sizes = np.hypot(errors, label_std)
        # That is now in the sizes, so only the walks' noise may count towards `noise_dominates`.
        labels = labels.replace(std=np.abs(labels.noise))
    at_random = np.append(sizes[:n_random], sizes[n_points:][: len(exact)])
    details = {
        "label_std": label_std,
        "is_lower_estimate": labeller.dim > LOW_DIMENSION,
        "holdout_sup": float(at_random.max()),
        "solution_range": float(np.ptp(labels.values)),
        "n_parameter_values": len(uniform.members) if labeller.n_parameters else 0,
        **_singularities(labeller, labels, sizes),
        **gradient,
    }
    return report_errors(labels, errors, sizes, n_uniform, n_points, rms, **details)


def _gradient_errors(
    network: Differentiable, labeller: Labeller, rows: Floats, n_walks: float, deadline: Deadline
) -> dict[str, float]:
    """Nothing, if there is no time for a few walks at each row."""
    each = int(
        min(min(n_walks, labeller.walks_within(deadline) / 2) / len(rows), labeller.max_walks)
    )
    if each < 4 and deadline.left() < math.inf:
        return {}
    labels = labeller.gradients(rows, max(each, 4), deadline)
    if not np.isfinite(labels.values).all():
        return {}
    errors = network.gradient(rows)[:, : labeller.dim] - labels.values
    noise = labels.noise.ravel()
    rms = rms_less_noise(errors.ravel(), noise)
    return {
        "gradient_rms": rms * math.sqrt(labeller.dim),
        "relative_gradient_rms": ratio(rms, rms_less_noise(labels.values.ravel(), noise)),
    }


def _held_out_members(
    labeller: Labeller, most: int, deadline: Deadline, rng: np.random.Generator
) -> tuple[Labeller, Labeller]:
    """Labellers at random values of the parameters, and at those and the corners."""
    bounds = labeller.bounds
    if not labeller.n_parameters:
        labeller = labeller.at(np.zeros((1, 0)), deadline, rng)
        return labeller, labeller
    smooth = labeller.members[0].smooth
    if labeller.family is not None and smooth is not None and smooth.n_leaves:
        most = min(most, max(_TUNING.most_leaves // (2 * smooth.n_leaves), 4))
    extreme = labeller.at(corner_values(bounds, most, rng), deadline.part(0.5), rng).members
    values = random_values(bounds, min(_TUNING.n_random_values, most), rng)
    uniform = labeller.at(values, deadline, rng)
    if labeller.n_times:
        starts = np.append(0.0, extreme[0].problem.switches)[:8, None]
        after_switches = starts + bounds[1, 0] * np.array(_TUNING.delays)
        times = np.append(after_switches, extreme[0].times_in_pulses(8)).clip(*bounds[:, 0])
        extreme += [extreme[k % len(extreme)].at_time(time) for k, time in enumerate(times)]
    return uniform, labeller.among(uniform.members + extreme)


def _count_points(labeller: Labeller, n_walks: float, error: float) -> int:
    """As many points as these walks label to a fifth of the error, within limits."""
    fewest, most = _TUNING.n_points
    if labeller.n_columns == 1:
        fewest //= 4  # On a line few points miss little.
    if any(len(member.peaks) for member in labeller.members):
        fewest *= 3  # The error beside a peak has many small hills to search.
    return int(np.clip(n_walks / max(labeller.walks_for(error / 5), 64), fewest, most))


def _singularities(labeller: Labeller, labels: Labels, sizes: Floats) -> dict[str, object]:
    size = max(member.size for member in labeller.members)
    details = dict[str, object]()
    if any(member.poles for member in labeller.members):
        details["source_radius"] = NEAR.point_source * size
    member = max(labeller.members, key=lambda one: one.largest_jump)
    if member.largest_jump:
        is_away = labeller.jump_sizes(labels.points) == 0
        details |= {
            "jump": member.largest_jump,
            "jump_point": member.jump_point,
            "jump_radius": NEAR.jump * size,
            "sup_away_from_jump": float(sizes[is_away].max(initial=0.0)),
        }
    return details


class _ErrorSearch:
    """Collects the worst points, and beside a jump in the data also the worst away from it.

    If every member has a smooth solution, that leads a dense search in place of walks. Otherwise
    walks lead a sparser one, and any `guide` from the learner adds its own worst points.
    """

    def __init__(
        self,
        network: Predictor,
        guide: Predictor | None,
        labeller: Labeller,
        effort: float,
        rng: np.random.Generator,
    ) -> None:
        self._has_smooth_solutions = all(member.smooth is not None for member in labeller.members)
        self._has_jumps = any(member.largest_jump for member in labeller.members)
        self._network = network
        self._guide = guide
        self._labeller = labeller
        self._rng = rng
        self._effort = max(effort**0.5, 0.1)
        self.boundary = Labels.none(labeller.n_columns)

    def boundary_error(self) -> float:
        return float(self._sizes_away(self.boundary).max(initial=0.0))

    def all_parts(self) -> Labels:
        """Exact labels on every part and at every corner, and with a guide at many more points."""
        labeller = self._labeller
        rows = labeller.landmarks(self._rng)
        if self._has_smooth_solutions:
            n = int(self._effort * _TUNING.guided_tries / 2)
            rows = np.vstack([rows, dense_points(labeller, n, self._rng)])
        return labeller.on_boundary(rows).known() if len(rows) else Labels.none(rows.shape[1])

    def on_boundary(
        self, labeller: Labeller, starts: Labels, fraction: float, deadline: Deadline
    ) -> None:
        """Climb with this fraction of the tries. Both sides of each jump count as found."""
        fraction *= np.clip(labeller.dim / LOW_DIMENSION, 1, _TUNING.most_for_dimensions)
        n = int(fraction * self._effort * _TUNING.boundary_tries)
        found = [member.jump_sides for member in labeller.members if member.largest_jump]
        measures: list[Sizes] = [self._sizes_away, self._sizes] if found else [self._sizes]
        for sizes in measures:
            found.append(search_boundary(sizes, labeller, starts, n, deadline, self._rng))
        self.boundary = Labels.joined(self.boundary, *found)

    def inside(self, known: Labels, level: float, n_walks: float, deadline: Deadline) -> Floats:
        """Rows from the worst down. If the walks allow, their noise is small beside `level`."""
        labeller = self._labeller
        rng = self._rng
        sizes = self._sizes_away
        if self._has_smooth_solutions:
            return self._inside_densely(labeller.knowing(labeller.smooth_values), deadline)
        n_walks = min(n_walks, labeller.walks_within(deadline))
        wanted = max(labeller.walks_for(level / (2 * _TUNING.precision)), 4)
        fewest = _TUNING.interior_tries[labeller.dim > LOW_DIMENSION]
        n = int(self._effort * np.clip(n_walks / wanted, fewest, _TUNING.interior_tries[-1]))
        each = int(max(min(n_walks / n, wanted, labeller.max_walks), 2))
        steps = _TUNING.parameter_steps if labeller.family and self._effort == 1 else ()
        # Each step to new values of the parameters gets half as many tries as the first search.
        fraction = 1 / (1 + len(steps) / 2)
        n = int(fraction * n)
        near = self._worst(known, 16)
        found = search_interior(sizes, labeller, near, n, each, deadline.part(fraction), rng)
        if self._guide is not None:
            guided = labeller.knowing(self._guide)
            tries = int(self._effort * _TUNING.interior_tries[-1])
            more = search_interior(sizes, guided, near, tries, 1, deadline, rng)
            found = Labels.joined(found, more)
        for step in steps:
            if deadline.left():
                nearby, near = self._at_nearby_values(self._worst(found, 3), step, deadline)
                self.on_boundary(nearby, nearby.on_boundary(near).known(), 0.3, deadline)
                more = search_interior(sizes, nearby, near, n // 2, each, deadline, rng)
                found = Labels.joined(found, more)
        return found.points[np.argsort(-sizes(found), kind="stable")]

    def _inside_densely(self, labeller: Labeller, deadline: Deadline) -> Floats:
        """Rows where the network is furthest from the smooth solution, which this labeller gives.

        That solution's own error may be what stands out, so the worst of many places come first.
        """
        sizes = self._sizes_away
        n = int(self._effort * _TUNING.guided_tries)
        dense = labeller.label(dense_points(labeller, n, self._rng), None, deadline).known()
        near = self._worst(dense, 32)
        climbed = search_interior(sizes, labeller, near, n // 10, 1, deadline, self._rng)
        found = Labels.joined(dense, climbed.known())
        if labeller.is_on_grid:
            # The spline may have taught the network. Only walks see the error that they share.
            some = self._rng.permutation(dense.points)[: n // 4]
            sifted = self._labeller.sifted(some, self._network, deadline, self._rng)
            found = Labels.joined(found, sifted)
        heights = sizes(found)
        apart = worst_apart(found.points, heights, 50)
        return found.points[np.append(apart, np.argsort(-heights, kind="stable")[:200])]

    def suspects(self, ranked: Floats, n: int, deadline: Deadline) -> Floats:
        """n rows: peaks, the first of those ranked, and those where the network is roughest."""
        labeller = self._labeller
        rng = self._rng
        # Few walks may miss a narrow source even from its middle, so peaks are always kept.
        points = np.vstack([labeller.inner_peaks()[: n // 4], ranked])[: n - n // 2]
        points = np.vstack([points, labeller.beside_peaks(n // 3 + 1, rng)])[:n]
        n_more = n - len(points)
        if not n_more:
            return points
        # A compiled network is sparse. It is smooth but for its tolerance, so bumps say nothing.
        network = self._network
        if not (isinstance(network, ReluNetwork) and isinstance(network.weights[0], np.ndarray)):
            return np.vstack([points, labeller.interior(layer_points, n_more, rng)])
        n_evaluations = min(200_000 * self._effort, 30_000 * deadline.left())
        return np.vstack(
            [points, rough_points(self._network, labeller, n_more, n_evaluations, rng)]
        )

    def _at_nearby_values(
        self, rows: Floats, step: float, deadline: Deadline
    ) -> tuple[Labeller, Floats]:
        """Copies of the rows with other parameters, and a labeller for those values."""
        labeller = self._labeller
        bounds = labeller.bounds
        rows = np.tile(rows, (3, 1))
        values = rows[:, labeller.dim :]
        values += step * np.ptp(bounds, axis=0) * self._rng.standard_normal(values.shape)
        np.clip(values, *bounds, out=values)
        nearby = labeller.at(values, deadline.part(0.3), self._rng)
        return nearby, rows[: len(nearby.members)]

    def _sizes(self, labels: Labels) -> Floats:
        return np.abs(labels.errors(self._network))

    def _sizes_away(self, labels: Labels) -> Floats:
        """0 beside a jump. That is costly to tell, so all but the worst labels get 0 too."""
        sizes = self._sizes(labels)
        if not self._has_jumps:
            return sizes
        away = np.zeros(len(sizes))
        order = np.argsort(-sizes, kind="stable")
        for start in range(0, len(order), _TUNING.n_ranked):
            rows = order[start : start + _TUNING.n_ranked]
            away[rows] = sizes[rows] * (self._labeller.jump_sizes(labels.points[rows]) == 0)
            if np.count_nonzero(away) >= _TUNING.n_ranked:
                break
        return away

    def _worst(self, labels: Labels, n: int) -> Floats:
        """Among these labels and the boundary's."""
        labels = Labels.joined(labels, self.boundary)
        return labels.points[worst_apart(labels.points, self._sizes_away(labels), n)]


class _HeldOutLabels:
    """Interior labels that gain walks until their noise no longer hides the network's error."""

    def __init__(self, labeller: Labeller, network: Predictor, search: _ErrorSearch) -> None:
        self._labeller = labeller
        self._network = network
        self._search = search
        self.labels = Labels.none(labeller.n_columns)
        self._counts = np.zeros(0, np.int64)
        self._predictions = np.zeros(0)
        self._boundary_error = 0.0
        most = max(labeller.max_walks // 2 * 2, 2)
        self._n_each = most if labeller.is_on_grid else min(_TUNING.first_walks, most)
        # No network is worth measuring more finely than this.
        self._negligible = 2e-9 * labeller.span

    @property
    def errors(self) -> Floats:
        return self._predictions - self.labels.values

    def append(self, points: Floats, deadline: Deadline) -> None:
        """As many of these points as there is time for, with the walks of the random ones."""
        is_first = not len(self.labels)
        new = self._labeller.label(points, self._n_each, deadline, True, is_vital=is_first)
        self.labels = Labels.joined(self.labels, new)
        self._counts = np.append(self._counts, np.full(len(new), self._n_each))
        self._predictions = np.append(self._predictions, self._network(new.points))
        self._boundary_error = self._search.boundary_error()

    def append_worst(
        self, n: int, n_walks: float, deadline: Deadline, rng: np.random.Generator
    ) -> None:
        """Search for n more points, within a report of `n_walks` in all."""
        for_search = _TUNING.for_search * n_walks
        ranked = self._search.inside(
            self.labels, self._certain_error(), for_search, deadline.part(0.5)
        )
        n_nearby = n // 8
        self.append(self._search.suspects(ranked, n - 2 * n_nearby, deadline), deadline.part(0.5))
        if not n_nearby:
            return
        # Only precise labels tell which points are worst, so the last moves start from those.
        for fraction in (0.5, 0.6):
            self.add_walks_to_worst(fraction * n_walks, deadline.part(0.3))
            order = np.argsort(-self.labels.significant(self.errors), kind="stable")
            worst = self.labels.points[np.resize(order[:4], n_nearby)]
            nearby = self._labeller.moved(lambda member, x: member.nearby(x, rng), worst)
            self.append(nearby, deadline.part(0.3))

    def add_walks_to_all(self, n_walks: float, deadline: Deadline) -> None:
        """Until the noise is below the RMS error, and small beside the sup-error."""
        rows = np.arange(len(self.labels))
        while True:
            noise = root_mean_square(self.labels.noise)
            rms = rms_less_noise(self.errors, self.labels.noise)
            goal = max(min(self._certain_error() / _TUNING.precision, rms), self._negligible)
            if noise <= goal or not goal:
                return
            # Noise falls as 1/√walks. They grow by a fifth more than that needs, 2- to 16-fold.
            wanted = self._n_each * np.clip(1.2 * min(noise / goal, 4) ** 2 - 1, 1, 15)
            affordable = self._walks_left(n_walks, deadline) / len(rows)
            extra = int(min(wanted, affordable, self._labeller.max_walks - self._n_each))
            if extra < self._n_each / 4 + 2:
                return
            extra -= extra % 2
            self._n_each += extra
            if not self._add_walks(rows, extra, deadline):
                return

    def add_walks_to_worst(self, n_walks: float, deadline: Deadline) -> None:
        """Double the walks of the points that may hold the largest error, the likeliest first."""
        while True:
            certain = self._certain_error()
            std = self.labels.std
            errors = np.abs(self.errors)
            is_coarse = std > max(certain / _TUNING.precision, self._negligible)
            has_room = 2 * self._counts <= self._labeller.max_walks
            rows = np.flatnonzero((errors + 2 * std > certain) & is_coarse & has_room)
            rows = rows[np.argsort(-(errors + std)[rows], kind="stable")]
            left = self._walks_left(n_walks, deadline)
            if not len(rows) or left < self._counts[rows[0]]:
                return
            # A round spends about a quarter of what is left, as its results change the ranking.
            stride = min(max(left / 4, n_walks / 50), left)
            rows = rows[: max(np.searchsorted(np.cumsum(self._counts[rows]), stride), 1)]
            counts = self._counts[rows]
            for count in np.unique(counts):
                if not self._add_walks(rows[counts == count], int(count), deadline):
                    return

    def _certain_error(self) -> float:
        """The largest error so far that noise cannot explain."""
        return max(self._boundary_error, float(self.labels.significant(self.errors).max()))

    def _walks_left(self, n_walks: float, deadline: Deadline) -> float:
        return min(n_walks - self._counts.sum(), 0.9 * self._labeller.walks_within(deadline))

    def _add_walks(self, rows: Integers, count: int, deadline: Deadline) -> bool:
        """Returns whether there was time for all the rows."""
        old = self.labels
        new = self._labeller.label(old.points[rows], count, deadline, in_halves=True)
        is_complete = len(new) == len(rows)
        rows = rows[: len(new)]
        self._counts[rows] += count
        weight = count / self._counts[rows]
        old.values[rows] += weight * (new.values - old.values[rows])
        old.noise[rows] += weight * (new.noise - old.noise[rows])
        old.std[rows] = np.hypot((1 - weight) * old.std[rows], weight * new.std)
        return is_complete
