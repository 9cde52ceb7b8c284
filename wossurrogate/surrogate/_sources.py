"""The three kinds of `LabelSource`, from which learners pull their labels.

- `RowSource` has a user's own rows.
- `ProblemSource` labels any point of a problem by walks, with their noise.
- `SolutionSource` labels any point with no noise, from the estimator's *smooth solution* v, which
  is its control variate or its grid.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sklearn.base import clone

from .._arguments import Floats
from ..estimators import Smooth, WoSEstimator, smooth_solution
from ._fit import Score
from ._labeller import Labeller
from ._labels import Labels, Predictor, rms_less_noise, root_mean_square
from ._modes import NoSmoothSolutionError, modes_of
from ._points import (
    LOW_DIMENSION,
    Member,
    deep_points,
    layer_points,
    random_values,
    uniform_points,
)
from ._search import Sizes, dense_points, search_boundary, special_points
from ._settings import Deadline, Hyperparameters


@dataclass
class RowSource:
    """A `LabelSource` of fixed rows. Their noise is unknown, so only the RMS error ranks models.

    Attributes
    ----------
    rows : Labels
        To fit. They only ever grow at the end.
    weights : ndarray or None
        The rows' weights if their noise is unknown; None if their `std` tells it.
    validation, validation_weights : Labels, ndarray
    bounds : ndarray of shape (2, n_columns)
        Between them a compiled network must hold.
    """

    rows: Labels
    weights: Floats | None
    validation: Labels
    validation_weights: Floats
    bounds: Floats

    def __post_init__(self) -> None:
        self.span = float(np.ptp(self.rows.values))

    def extend(self, deadline: Deadline, reserve: float) -> None:
        """Add this stage's rows all over the domain, but keep this fraction back for later."""

    def refine(self, predict: Predictor, deadline: Deadline) -> None:
        """Add a few rows where the predictor errs most."""

    def enlarge(self, target: float, deadline: Deadline) -> None:
        """Begin a new stage, whose labels are more precise if their noise hides the target."""

    def frequencies(self, predict: Predictor) -> Floats:
        """How often stochastic gradient descent should draw each row, relative to the others."""
        assert self.weights is not None
        return self.weights

    def score(self, predict: Predictor, search: bool = False) -> Score:
        rms = root_mean_square(self.validation.errors(predict) * np.sqrt(self.validation_weights))
        return Score(rms, rms)


@dataclass(frozen=True)
class LabelBudget:
    """What a learner asks of a problem in each stage. Seconds are nominal: see `Labeller.cost`."""

    #: Of walks for the labels, about as long as the fitting takes; and for the error report.
    seconds: float
    report_seconds: float
    #: The fewest and the most interior points. Between them there are as many as the `seconds`
    #: label with a noise of `coarsest`.
    n_interior: tuple[float, float]
    n_boundary: int
    fewest_walks: int
    #: The noise that is aimed at, and that is tolerated, as fractions of u's range.
    finest: float
    coarsest: float
    #: The fractions of the interior and of the boundary points that each refinement adds.
    refined: tuple[float, float]
    #: The factor on each label's walks from one stage to the next.
    growth: int


@dataclass(frozen=True)
class SourceTuning:
    #: Fewer interior points than this cover no domain, whatever their walks cost.
    fewest_points: int = 500
    #: Validation has a tenth of the points, up to this; in a family, at up to 16 values of its own.
    most_validated: int = 2000
    #: Beside a jump, a label counts as if it had this fraction of the jump as standard error.
    jump_allowance: float = 0.2
    #: Beside a peak, a few walks' luck would pass for detail. Labels there get walks for a
    #: standard error of this fraction of u's range: up to 64 times as many, or for these seconds.
    noise_at_peaks: float = 0.005
    seconds_at_peaks: float = 2e-3


class ProblemSource(RowSource):
    """Interior rows labelled by walks, and exact ones on the boundary.

    A family is validated at values of its parameters that no training row has.
    """

    def __init__(
        self,
        labeller: Labeller,
        budget: LabelBudget,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
        tuning: SourceTuning = SourceTuning(),
    ) -> None:
        self.labeller = labeller
        self.budget = budget
        self.span = labeller.span
        self.weights = None
        self.bounds = labeller.column_bounds()
        self.rows = Labels.none(labeller.n_columns)
        self._is_interior = np.zeros(0, bool)
        self._rng = rng
        self._whole = deadline.whole
        self._tuning = tuning
        self._n_interior, self._n_walks = self._plan(settings, deadline)
        # Boundary points need no walks, but their coordinates take memory and time.
        n_coordinates = 1e6 * min(settings.max_time or np.inf, 20)
        self._n_boundary = int(min(budget.n_boundary, n_coordinates / labeller.dim + 256))
        #: The interior rows of `validation`, with no allowance for jumps.
        self._checked = self.rows
        self._validate(deadline.part(0.06))
        self._n_left = self._n_interior - len(self._checked)
        self._n_boundary_left = self._n_boundary

    @property
    def n_samples(self) -> int:
        """The interior points that have been labelled."""
        return int(self._is_interior.sum()) + len(self._checked)

    def extend(self, deadline: Deadline, reserve: float) -> None:
        n_interior = self._n_left - int(reserve * self._n_interior)
        interior = boundary = Labels.none(self.labeller.n_columns)
        if self._n_boundary_left:
            boundary = self._spread_on_boundary(self._n_boundary_left)
        if n_interior > 0:
            interior = self._label(self._spread(n_interior), deadline, not len(self.rows))
            self._n_left -= n_interior
        self._n_boundary_left = 0
        self._add(interior, boundary)

    def refine(self, predict: Predictor, deadline: Deadline) -> None:
        """Scatter new rows about parents, drawn by the cube of their errors."""
        labeller = self.labeller
        rng = self._rng
        n_interior = min(int(self.budget.refined[0] * self._n_interior), self._n_left)
        self._n_left -= n_interior
        n_boundary = int(self.budget.refined[1] * self._n_boundary)

        seen = rng.permutation(len(self.rows))[:50_000]
        rows = self.rows.take(seen)
        excess = rows.significant(rows.errors(predict))
        exact = np.flatnonzero(~self._is_interior[seen])
        starts = rows.take(exact[np.argsort(-excess[exact])[:2000]])
        sizes = self._significant_errors(predict)
        found = search_boundary(sizes, labeller, starts, 8 * n_boundary, deadline, rng)
        # Each point that the search ends at stands for many that it has tried.
        points = np.vstack([rows.points, found.points.repeat(8, axis=0)])
        excess = np.append(excess, sizes(found).repeat(8))
        chances = (excess / (excess.max() or 1.0)) ** 3 + 1e-12

        def children(n: int) -> Floats:
            parents = rng.choice(points, n, p=chances / chances.sum())
            return labeller.scattered(parents, rng)

        interior = self._label(labeller.inside(children(2 * n_interior))[:n_interior], deadline)
        boundary = labeller.on_boundary(children(n_boundary)).known()
        self._add(interior, Labels.joined(found, boundary))

    def enlarge(self, target: float, deadline: Deadline) -> None:
        if self._n_walks is None:  # The user has fixed the walks, so only more rows beat the noise.
            self._n_interior *= 2
        elif self._n_walks < self.labeller.walks_for(target / 8):
            self._n_walks = min(self.budget.growth * self._n_walks, self.labeller.max_walks)
        self._validate(deadline.part(0.1))
        self._n_left = self._n_interior
        self._n_boundary_left = self._n_boundary // 2

    def frequencies(self, predict: Predictor) -> Floats:
        """Interior rows are drawn as often as their errors are the predictor's rather than noise.

        In many dimensions the exact boundary values all but fix the solution, and noisy labels
        only perturb it. In few, the interior has shapes of its own, and keeps half of the draws.
        """
        n_interior = self._is_interior.sum()
        errors = self._checked.errors(predict)
        own = rms_less_noise(errors, self._checked.noise, optimistic=True)
        fraction = 3 * (own / (root_mean_square(errors) or 1.0)) ** 2
        fraction = min(max(fraction, 4 / self.labeller.dim**2), 0.5)
        on_boundary = (1 - fraction) / max(len(self.rows) - n_interior, 1)
        return np.where(self._is_interior, fraction / n_interior, on_boundary)

    def score(self, predict: Predictor, search: bool = False) -> Score:
        """The training rows count towards the sup-error too."""
        found = [self.search(self._significant_errors(predict), 6000)] if search else []
        labels = Labels.joined(self.validation, self.rows, *map(self._allowing_for_jumps, found))
        errors = labels.errors(predict)
        inner = errors[: len(self._checked)]
        # A label beside a jump is one whose `std` the allowance for jumps has raised.
        is_away = self.validation.std[: len(inner)] == self._checked.std
        return Score(
            # Among thousands of noisy labels, some are three standard errors off.
            sup=float(labels.significant(errors, n_std=4.5).max()),
            rms=rms_less_noise(inner[is_away], self._checked.noise[is_away]),
        )

    def search(self, sizes: Sizes, n_tries: int) -> Labels:
        """The worst points of the boundary, climbing from the rows that are on it."""
        checked = self.validation.take(slice(len(self._checked), None))
        exact = self._rng.permutation(np.flatnonzero(~self._is_interior))[: 2 * n_tries]
        starts = Labels.joined(checked, self.rows.take(exact))
        return search_boundary(sizes, self._checker, starts, n_tries, self._whole, self._rng)

    def frozen(self) -> RowSource:
        """The rows so far, as a source that runs no more walks."""
        weights = [np.ones(len(labels)) for labels in (self.rows, self.validation)]
        return RowSource(self.rows, weights[0], self.validation, weights[1], self.bounds)

    def _plan(self, settings: Hyperparameters, deadline: Deadline) -> tuple[int, int | None]:
        """The interior points, and the walks of each, or None for the estimator's own."""
        labeller = self.labeller
        budget = self.budget
        total = min(budget.seconds / labeller.cost, labeller.walks_within(deadline) / 3)
        n_points = budget.n_interior[1]
        n_walks = None
        if not settings.has_own_walks:
            tolerable = labeller.walks_for(budget.coarsest * self.span or np.inf)
            n_points = float(np.clip(total / tolerable, *budget.n_interior))
            enough = labeller.walks_for(budget.finest * self.span or np.inf)
            affordable = min(total / (settings.n_samples or n_points), labeller.max_walks)
            n_walks = int(max(min(enough, affordable), budget.fewest_walks))
        affordable = total / (n_walks or labeller.own_walks())
        n_points = min(max(affordable, self._tuning.fewest_points), n_points)
        return settings.n_samples or int(n_points), n_walks

    def _validate(self, deadline: Deadline) -> None:
        """Label new validation rows: `_checked` inside, then exact ones."""
        labeller = self.labeller
        rng = self._rng
        if labeller.n_parameters:
            count = min(len(labeller.members) // 4 + 1, 16)
            values = random_values(labeller.bounds, count, rng)
            labeller = labeller.at(values, deadline.part(0.5), rng)
        most = self._tuning.most_validated
        n = min(self._n_interior // 10 + 3, most)
        uniform = labeller.interior(uniform_points, n - n // 4, rng)
        rows = rng.permutation(np.vstack([uniform, labeller.interior(deep_points, n // 4, rng)]))
        self._checker = labeller
        self._checked = labeller.label_for_fitting(
            rows, self._n_walks, deadline, in_halves=True, is_vital=True
        )
        exact = labeller.boundary(min(self._n_boundary // 16 + 1, most), rng)
        self.validation = self._allowing_for_jumps(Labels.joined(self._checked, exact))
        counts = np.array([len(self._checked), len(exact)])
        self.validation_weights = 1 / counts.repeat(counts)

    def _allowing_for_jumps(self, labels: Labels) -> Labels:
        """With a standard error that covers what no continuous function can follow."""
        allowance = self._tuning.jump_allowance * self.labeller.jump_sizes(labels.points)
        return labels.replace(std=np.hypot(labels.std, allowance))

    def _significant_errors(self, predict: Predictor) -> Sizes:
        def sizes(labels: Labels) -> Floats:
            afresh = self._allowing_for_jumps(Labels.exact(labels.points, labels.values))
            return afresh.significant(labels.errors(predict))

        return sizes

    def _add(self, interior: Labels, boundary: Labels) -> None:
        new = self._allowing_for_jumps(Labels.joined(interior, boundary))
        self.rows = Labels.joined(self.rows, new)
        self._is_interior = np.append(self._is_interior, np.arange(len(new)) < len(interior))

    def _label(self, rows: Floats, deadline: Deadline, is_vital: bool = False) -> Labels:
        """Labels for the leading rows, with more walks beside peaks."""
        labeller = self.labeller
        tuning = self._tuning
        labels = labeller.label_for_fitting(rows, self._n_walks, deadline, is_vital=is_vital)
        near = np.flatnonzero(labeller.apply(Member.is_beside_peak, labels.points))
        wanted = tuning.noise_at_peaks * self.span or 1
        excess = (root_mean_square(labels.std[near]) / wanted) ** 2
        if self._n_walks is None or excess <= 2 or not deadline.left():
            return labels
        most = max(64 * self._n_walks, tuning.seconds_at_peaks / labeller.cost)
        n_walks = int(min(self._n_walks * excess, most, labeller.max_walks))
        again = labeller.label_for_fitting(labels.points[near], n_walks, deadline)
        labels.values[near[: len(again)]] = again.values
        labels.std[near[: len(again)]] = again.std
        return labels

    def _spread_on_boundary(self, n: int) -> Labels:
        labeller = self.labeller
        rng = self._rng
        by_area = labeller.boundary(n - n // 8, rng)
        far = [special_points(labeller, n // 10, rng), labeller.far_along_directions(n // 8, rng)]
        return Labels.joined(by_area, labeller.on_boundary(np.vstack(far)).known())

    def _spread(self, n: int) -> Floats:
        """n interior rows in random order, so that any leading part covers the domain."""
        labeller = self.labeller
        rng = self._rng
        is_low = labeller.dim <= LOW_DIMENSION
        rows = [
            labeller.interior(layer_points, n // 5 + 1, rng),
            labeller.interior(deep_points, n // (10 if is_low else 3) + 1, rng),
            labeller.beside_peaks(n // 20 + 1, rng),
        ]
        if is_low or len(labeller.inner_peaks()):
            guesses = labeller.scattered(special_points(labeller, n // 16, rng), rng, finest=1e-7)
            rows.append(labeller.inside(guesses)[: n // 2])
        rows.append(labeller.inwards(labeller.far_along_directions(n // 4 + 1, rng), rng))
        rows.append(labeller.interior(uniform_points, max(n - sum(map(len, rows)), 1), rng))
        return rng.permutation(np.vstack(rows))[:n]


@dataclass(frozen=True)
class SolutionTuning:
    """Triples are for 1-d, 2-d and 3-d."""

    #: v's RMS error to aim at, as a fraction of u's range, and the seconds that a fit then takes.
    aims: tuple[float, ...] = (1e-6, 2e-6, 5e-5)
    seconds: tuple[float, ...] = (1.0, 10.0, 30.0)
    #: A grid with this many leaves takes about half of those seconds, and is refined no further.
    #: Each stage towards a `target_error` may have this many times more than the one before.
    enough_leaves: tuple[float, ...] = (0, 20_000, 50_000)
    more_leaves: float = 2.5
    #: With time or parameters there is more to solve, so the aim is looser and the leaves are fewer
    #: by this factor.
    coarser: float = 4.0
    #: The most members of a family that are solved. There is no grid in 1-d.
    solves_with_controls: tuple[int, ...] = (200, 150, 60)
    solves_on_grids: tuple[int, ...] = (0, 60, 14)
    #: v's sup-error is about this many times its RMS error, as it peaks at corners.
    peak_factor: float = 10.0
    #: The points on which modes are found, and those that validate a fit.
    n_points: int = 6000
    #: A control that fits at all gains digits cheaply, so it is fitted down to this fraction of the
    #: range, as hard as for a point of this many walks.
    fine_control: float = 3e-7
    walks_for_control: int = 2**24
    #: A control that errs by more than this fraction of the range is bettered by walks' labels.
    worst_control: float = 1e-3


_SOLUTION = SolutionTuning()


@dataclass(frozen=True)
class Refinement:
    """Gives an estimator's smooth solution to an RMS error of `aim`, if it can be had.

    A control is fitted again if it errs by more than `fine`, and is refused beyond `worst`.
    """

    aim: float
    enough_leaves: float
    fine: float
    worst: float

    def __call__(self, estimator: WoSEstimator) -> Smooth | None:
        smooth = smooth_solution(self._with_better_control(estimator), self.aim, self.enough_leaves)
        is_good = smooth is not None and (smooth.n_leaves or smooth.error <= self.worst)
        return smooth if is_good else None

    def _with_better_control(self, estimator: WoSEstimator) -> WoSEstimator:
        if self.fine == np.inf or estimator.n_walks != "auto" or estimator.tol is not None:
            return estimator
        own = smooth_solution(estimator, np.inf, 0)
        if own is None or own.n_leaves or own.error <= self.fine:
            return estimator
        harder = clone(estimator).set_params(n_walks=_SOLUTION.walks_for_control)
        other = smooth_solution(harder.fit(estimator.problem_), np.inf, 0)
        if other is None or other.error >= own.error:
            return estimator
        return harder.set_params(n_walks="auto")


class SolutionSource:
    """Labels any point with v's `modes`. It is validated against v inside, and against g.

    `error` is their own RMS error.
    """

    def __init__(
        self,
        labeller: Labeller,
        refinement: Refinement,
        effort: float,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> None:
        self.labeller = labeller
        self.n_samples = 0
        self._refinement = refinement
        self._effort = effort
        self._whole = deadline.whole
        self._rng = rng
        self._solve(deadline)

    @classmethod
    def of(
        cls,
        labeller: Labeller,
        effort: float,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> SolutionSource | None:
        """None unless the geometry is fixed, in up to 3-d, and the estimator has a good v."""
        if labeller.dim > LOW_DIMENSION or settings.n_samples or labeller.geometry_moves:
            return None
        span = labeller.span or 1.0
        coarser = _SOLUTION.coarser if labeller.n_parameters else 1.0
        effort = min(effort, deadline.left() / (coarser * _SOLUTION.seconds[labeller.dim - 1]))
        # With less effort the aim is looser, as if the work went as one over the error's root.
        aim = coarser * _SOLUTION.aims[labeller.dim - 1] * span / max(effort, 1e-3) ** 2
        fine = _SOLUTION.fine_control * span
        if settings.target_error is not None:
            wanted = settings.target_error / _SOLUTION.peak_factor
            aim = wanted if effort == 1 else max(wanted, aim)
            fine = aim / _SOLUTION.peak_factor
        if effort < 1 or labeller.n_parameters:
            fine = np.inf
        enough_leaves = effort * _SOLUTION.enough_leaves[labeller.dim - 1] / coarser
        refinement = Refinement(aim, enough_leaves, fine, _SOLUTION.worst_control * span)
        try:
            return cls(labeller, refinement, effort, deadline.part(0.5), rng)
        except NoSmoothSolutionError:
            return None

    def _solve(self, deadline: Deadline) -> None:
        """Refine the members, find the modes, and label validation points."""
        rng = self._rng
        labeller = self.labeller = self.labeller.refined(self._refinement)
        smooth = labeller.members[0].smooth
        if smooth is None:
            raise NoSmoothSolutionError
        points = self._admitted(self.spread_points(_SOLUTION.n_points))
        solves = _SOLUTION.solves_on_grids if smooth.n_leaves else _SOLUTION.solves_with_controls
        most_solves = solves[labeller.dim - 1] * self._effort**0.5
        aim = min(self._refinement.aim, self._refinement.worst)
        tolerance = max(smooth.error, aim / _SOLUTION.peak_factor) / 2
        self.modes = modes_of(labeller, points, tolerance, most_solves, deadline, rng)
        errors = [one.smooth.error for one in self.modes.members if one.smooth is not None]
        self.error = float(np.hypot(np.median(errors), self.modes.error))

        members = self.modes.members
        self._checker = labeller.among([members[k] for k in rng.permutation(len(members))[:32]])
        n = _SOLUTION.n_points // 3
        rows = self._checker.interior(uniform_points, n, rng)
        inner = Labels.exact(rows, self._checker.smooth_values(rows))
        labels = Labels.joined(inner, self._checker.boundary(n, rng))
        self.validation = labels.take(self._checker.jump_sizes(labels.points) == 0)
        self.span = max(labeller.span, float(np.ptp(labels.values)))

    def _admitted(self, points: Floats) -> Floats:
        """Points of the closed domain: those in the window, up to just inside the poles' radius."""
        member = self.labeller.members[0]
        return points[member.is_clear_of_poles(points, 0.7) & member.is_in_window(points)]

    def label(self, points: Floats) -> tuple[Floats, Floats]:
        """Those of the points that can be labelled, and a row of the modes for each."""
        points = self._admitted(points)
        self.n_samples += len(points)
        values = self.modes(points) if len(points) else self.modes.mixing[:0]
        is_known = np.isfinite(values).all(axis=1)
        return points[is_known], values[is_known]

    def spread_points(self, n: int) -> Floats:
        """About n points: inside, on the boundary and its edges, and about peaks of the data."""
        labeller = self.labeller
        member = labeller.members[0]
        rng = self._rng
        found = [
            member.domain.sample(n // 4, rng),
            labeller.inner_peaks()[:, : labeller.dim],
            member.beside_peaks(n // 4, rng),
        ]
        if member.domain.part_groups():
            alone = labeller.among([member])
            found.append(member.domain.probe_boundary(n // 2, rng).points)
            corners = special_points(alone, n // 4, rng)[:, : labeller.dim]
            corners = np.vstack([corners, alone.landmarks(rng)[:, : labeller.dim]])
            found.append(member.closest_points(corners))
        return np.vstack(found)

    def enlarge(self, target: float, deadline: Deadline) -> None:
        """Refine v, if it can be."""
        aim = min(self._refinement.aim, self.error) / 4
        enough_leaves = _SOLUTION.more_leaves * self._refinement.enough_leaves
        self._refinement = Refinement(aim, enough_leaves, aim, np.inf)
        self._effort *= _SOLUTION.more_leaves
        last = self.labeller
        try:
            self._solve(deadline.part(0.5))
        except NoSmoothSolutionError:
            # A finer fit of a family has asked for a member with no v. The last modes stay.
            self.labeller = last

    def score(self, predict: Predictor, search: bool = False) -> Score:
        """v's own error counts too. With `search`, short walks show where a grid's is worst."""

        def sizes(labels: Labels) -> Floats:
            return np.abs(labels.errors(predict)) * (checker.jump_sizes(labels.points) == 0)

        rng = self._rng
        checker = self._checker
        found = [self.validation]
        if search:
            starts = checker.boundary(_SOLUTION.n_points, rng)
            found.append(search_boundary(sizes, checker, starts, len(starts), self._whole, rng))
            rows = dense_points(checker, 4 * _SOLUTION.n_points, rng)
            found.append(Labels.exact(rows, checker.smooth_values(rows)).known())
            if checker.is_on_grid:
                found.append(checker.sifted(rows, predict, self._whole, rng))
        rms = root_mean_square(self.validation.errors(predict))
        sup = max(float(sizes(labels).max(initial=0.0)) for labels in found)
        sup += _SOLUTION.peak_factor * self.modes.error
        return Score(sup, float(np.hypot(rms, self.error)))
