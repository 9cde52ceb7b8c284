"""Labels with no noise, from the estimator's smooth solution v: its control variate or its grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sklearn.base import clone

from .._arguments import Floats
from ..estimators import Smooth, WoSEstimator, smooth_solution
from ._fit import Score
from ._labeller import Labeller
from ._labels import Labels, Predictor, root_mean_square
from ._modes import NoSmoothSolutionError, modes_of
from ._points import LOW_DIMENSION, uniform_points
from ._search import dense_points, search_boundary, special_points
from ._settings import Deadline, Hyperparameters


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
    #: by this factor. A family has at most so many members: with controls, and with grids.
    coarser: float = 4.0
    most_solves: tuple[tuple[int, ...], ...] = ((200, 150, 60), (0, 60, 14))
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


_TUNING = SolutionTuning()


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
        harder = clone(estimator).set_params(n_walks=_TUNING.walks_for_control)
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
        coarser = _TUNING.coarser if labeller.n_parameters else 1.0
        effort = min(effort, deadline.left() / (coarser * _TUNING.seconds[labeller.dim - 1]))
        aim = coarser * _TUNING.aims[labeller.dim - 1] * span / max(effort, 1e-3) ** 2
        fine = _TUNING.fine_control * span
        if settings.target_error is not None:
            wanted = settings.target_error / _TUNING.peak_factor
            aim = wanted if effort == 1 else max(wanted, aim)
            fine = aim / _TUNING.peak_factor
        if effort < 1 or labeller.n_parameters:
            fine = np.inf
        enough_leaves = effort * _TUNING.enough_leaves[labeller.dim - 1] / coarser
        refinement = Refinement(aim, enough_leaves, fine, _TUNING.worst_control * span)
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
        points = self._admitted(self.spread_points(_TUNING.n_points))
        most_solves = _TUNING.most_solves[smooth.n_leaves > 0][labeller.dim - 1] * self._effort**0.5
        aim = min(self._refinement.aim, self._refinement.worst)
        tolerance = max(smooth.error, aim / _TUNING.peak_factor) / 2
        self.modes = modes_of(labeller, points, tolerance, most_solves, deadline, rng)
        errors = [one.smooth.error for one in self.modes.members if one.smooth is not None]
        self.error = float(np.hypot(np.median(errors), self.modes.error))

        members = self.modes.members
        self._checker = labeller.among([members[k] for k in rng.permutation(len(members))[:32]])
        n = _TUNING.n_points // 3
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
        enough_leaves = _TUNING.more_leaves * self._refinement.enough_leaves
        self._refinement = Refinement(aim, enough_leaves, aim, np.inf)
        self._effort *= _TUNING.more_leaves
        self._solve(deadline.part(0.5))

    def score(self, predict: Predictor, search: bool = False) -> Score:
        """v's own error counts too. With `search`, short walks show where a grid's is worst."""

        def sizes(labels: Labels) -> Floats:
            return np.abs(labels.errors(predict)) * (checker.jump_sizes(labels.points) == 0)

        rng = self._rng
        checker = self._checker
        found = [self.validation]
        if search:
            starts = checker.boundary(_TUNING.n_points, rng)
            found.append(search_boundary(sizes, checker, starts, len(starts), self._whole, rng))
            rows = dense_points(checker, 4 * _TUNING.n_points, rng)
            found.append(Labels.exact(rows, checker.smooth_values(rows)).known())
            if checker.is_on_grid:
                found.append(checker.sifted(rows, predict, self._whole, rng))
        rms = root_mean_square(self.validation.errors(predict))
        sup = max(float(sizes(labels).max(initial=0.0)) for labels in found)
        return Score(sup + _TUNING.peak_factor * self.modes.error, float(np.hypot(rms, self.error)))
