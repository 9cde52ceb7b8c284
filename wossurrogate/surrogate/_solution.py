"""Labels with no noise, from the estimator's smooth solution v: its control variate or its grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sklearn.base import clone

from .._arguments import Floats
from ..estimators import Smooth, WoSEstimator, smooth_solution
from ._fit import Score
from ._labeller import Labeller
from ._labels import Labels, Predictor
from ._points import LOW_DIMENSION
from ._search import dense_points, special_points
from ._settings import Deadline, Hyperparameters
from ._sources import LabelBudget, ProblemSource


@dataclass(frozen=True)
class SolutionTuning:
    """Triples are for 1-d, 2-d and 3-d."""

    #: v's RMS error to aim at, as a fraction of u's range, and the seconds that a fit then takes.
    aims: tuple[float, ...] = (1e-6, 1e-5, 2e-4)
    seconds: tuple[float, ...] = (1.0, 10.0, 30.0)
    #: A grid with this many leaves takes about a third of those seconds, and is refined no further.
    #: Each stage towards a `target_error` may have this many times more than the one before.
    enough_leaves: tuple[float, ...] = (0, 10_000, 20_000)
    more_leaves: float = 2.5
    #: v's sup-error is about this many times its RMS error, as it peaks at corners.
    peak_factor: float = 10.0
    #: Towards a target, this many points about corners and peaks each get this many short walks.
    n_walked: int = 400
    n_walks: int = 128
    #: A control that fits at all gains digits cheaply, so it is fitted down to this fraction of the
    #: range, as hard as for a point of this many walks.
    fine_control: float = 3e-7
    walks_for_control: int = 2**24
    #: A control that errs by more than this fraction of the range is bettered by walks' labels.
    worst_control: float = 3e-4


_TUNING = SolutionTuning()
#: Only validation and the report use this, and only the report runs walks.
_BUDGET = LabelBudget(
    seconds=1.0,
    report_seconds=0.4,
    n_interior=(20_000, 20_000),
    n_boundary=32_000,
    fewest_walks=2,
    finest=1.0,
    coarsest=1.0,
    refined=(0.0, 0.0),
    growth=1,
)


class SolutionSource(ProblemSource):
    """Labels any point by v. It is validated against v inside, and on the boundary against g."""

    def __init__(
        self,
        walks: Labeller,
        smooth: Smooth,
        aim: float,
        enough_leaves: float,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> None:
        self._walks = walks
        self._smooth = smooth
        self._aim = aim
        self._enough_leaves = enough_leaves
        self._n_labelled = 0
        super().__init__(walks.knowing(smooth.values), _BUDGET, settings, deadline, rng)

    @classmethod
    def of(
        cls,
        labeller: Labeller,
        effort: float,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> SolutionSource | None:
        """None unless this is one problem in up to 3-d, whose estimator has a good enough v."""
        if labeller.dim > LOW_DIMENSION or labeller.family or settings.n_samples:
            return None
        effort = min(effort, deadline.left() / _TUNING.seconds[labeller.dim - 1])
        aim = _TUNING.aims[labeller.dim - 1] * labeller.span / max(effort, 1e-3) ** 2
        if settings.target_error is not None:
            wanted = settings.target_error / _TUNING.peak_factor
            aim = wanted if effort == 1 else max(wanted, aim)
        enough_leaves = effort * _TUNING.enough_leaves[labeller.dim - 1]
        estimator = labeller.members[0].solver
        if effort == 1 and not settings.has_own_walks:
            fine = _TUNING.fine_control * labeller.span
            fine = aim / _TUNING.peak_factor if settings.target_error else fine
            estimator = _with_better_control(estimator, fine)
        smooth = smooth_solution(estimator, aim, enough_leaves)
        if smooth is None:
            return None
        if not smooth.n_leaves and smooth.error > _TUNING.worst_control * labeller.span:
            return None
        return cls(labeller, smooth, aim, enough_leaves, settings, deadline, rng)

    @property
    def error(self) -> float:
        """v's own RMS error."""
        return self._smooth.error

    @property
    def n_samples(self) -> int:
        return self._n_labelled

    def label(self, points: Floats) -> Labels:
        """Points of the closed domain: those in the window, up to just inside the poles' radius."""
        member = self.labeller.members[0]
        points = points[member.is_clear_of_poles(points, 0.7) & member.is_in_window(points)]
        self._n_labelled += len(points)
        values = self._smooth.values(points) if len(points) else np.zeros(0)
        return Labels.exact(points, values).known()

    def spread_points(self, n: int) -> Floats:
        """About n points: inside, on the boundary and its edges, and about peaks of the data."""
        labeller = self.labeller
        member = labeller.members[0]
        rng = self._rng
        found = [
            member.domain.sample(n // 4, rng),
            labeller.inner_peaks(),
            member.beside_peaks(n // 4, rng),
        ]
        if member.domain.part_groups():
            found.append(member.domain.probe_boundary(n // 2, rng).points)
            found.append(member.closest_points(special_points(labeller, n // 4, rng)))
        return np.vstack(found)

    def enlarge(self, target: float, deadline: Deadline) -> None:
        """Refine v, if it can be."""
        self._aim = min(self._aim, self.error) / 4
        self._enough_leaves *= _TUNING.more_leaves
        estimator = _with_better_control(self._smooth.estimator, self._aim)
        finer = smooth_solution(estimator, self._aim, self._enough_leaves)
        self._smooth = finer or self._smooth
        self.labeller = self._walks.knowing(self._smooth.values)
        self._validate(deadline)

    def score(self, predict: Predictor, search: bool = False) -> Score:
        """v's own error counts too. With `search`, walks show where a grid's is largest."""
        score = super().score(predict, search)
        if search and self._smooth.n_leaves:
            walks = self._walks.solving_by(self._smooth)
            rows = dense_points(walks, _TUNING.n_walked, self._rng)
            rows = self._rng.permutation(rows[walks.jump_sizes(rows) == 0])[: _TUNING.n_walked]
            labels = walks.label(rows, _TUNING.n_walks, self._whole.part(0.1))
            sizes = np.hypot(labels.errors(predict), labels.std)
            score = score._replace(sup=float(sizes.max(initial=score.sup)))
        return score._replace(rms=float(np.hypot(score.rms, self.error)))

    def judge(self, rng: np.random.Generator) -> tuple[Labeller, Predictor]:
        """Walks that are independent of v's error, and a smooth solution to guide a search.

        Whole walks are so whatever their control. Short ones need a second grid of that size.
        """
        smooth = self._smooth
        if smooth.n_leaves:
            seed = int(rng.integers(2**63))
            smooth = smooth_solution(smooth.estimator, 0.0, 0.9 * smooth.n_leaves, seed) or smooth
        return self._walks.solving_by(smooth), smooth.values


def _with_better_control(estimator: WoSEstimator, aim: float) -> WoSEstimator:
    """If the estimator chose a control and that misses the aim, one that has tried harder."""
    smooth = smooth_solution(estimator, np.inf, 0)
    if smooth is None or smooth.n_leaves or smooth.error <= aim or estimator.n_walks != "auto":
        return estimator
    harder = clone(estimator).set_params(n_walks=_TUNING.walks_for_control).fit(estimator.problem_)
    other = smooth_solution(harder, np.inf, 0)
    if other is None or other.error >= smooth.error:
        return estimator
    return harder.set_params(n_walks="auto")
