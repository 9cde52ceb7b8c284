"""Draws rows of a problem or a family, and labels them with clones of the user's estimator."""

from __future__ import annotations

import copy
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from .._arguments import Booleans, Floats
from ..estimators import (
    Smooth,
    WoSEstimator,
    checked_n_walks,
    groups_of,
    label_points,
    map_in_parallel,
    smooth_solution,
    walk_seconds,
    worker_count,
)
from ..problems import PreparedProblem, Problem, ProblemFamily, prepare, problem_at
from ._labels import Labels, Predictor, root_mean_square
from ._points import (
    Member,
    boundary_points,
    corner_points,
    corner_values,
    random_values,
    scatter,
    uniform_points,
)
from ._settings import Deadline, Overrun

Draw = Callable[[PreparedProblem, int, np.random.Generator], Floats]
Refine = Callable[[WoSEstimator], Smooth | None]


@dataclass(frozen=True)
class LabellerTuning:
    #: The pilot, which finds a walk's standard deviation to about a tenth.
    pilot_points: int = 128
    pilot_walks: int = 16
    #: A stage whose time is up may still label for this long, so that a tiny `max_time` works.
    brief_seconds: float = 0.05
    #: Searching the data of each member costs as much as setting it up, so these speak for all.
    n_probed_members: int = 8
    #: With fewer walks than this, each of a standard deviation below this fraction of u's range,
    #: a label's `std` is mostly its allowance for unseen outcomes.
    few_walks: int = 64
    good_control: float = 2e-4
    #: On a grid, the noise of this many short walks is below that of the grid's correction.
    grid_walks: int = 128
    #: On a grid, a label is spline + w × the walks' correction, whose noise in a sliver is often
    #: more than the spline's error. w rises from 0 to 1 as |correction| / `std` goes between these.
    significance: tuple[float, float] = (1.0, 3.0)
    #: A round of a search by short walks has this many times the walks of the last at each point,
    #: and as many times fewer points.
    sifting: int = 8
    #: Once a member has needed the grid, the others get a `tol` of this fraction of u's range, so
    #: that they spend little on seeking a control, and on correcting grids that will be refined.
    loose_tol: float = 0.05


@dataclass
class WalkCounter:
    """Counts walks, and times them for use under `max_time` only.

    A call lasts as long as its longest walk, so only large calls tell the `seconds_per_walk`.
    """

    seconds_per_walk: float = 0.0
    n_calls: int = 0
    n_walks: int = 0
    largest_call: int = 0
    quickest_call: float = math.inf

    def note(self, n_walks: int, seconds: float) -> None:
        self.n_walks += n_walks
        self.largest_call = max(self.largest_call, n_walks)
        self.quickest_call = min(self.quickest_call, seconds)
        if 2 * n_walks >= self.largest_call:
            self.seconds_per_walk = seconds / n_walks


class Labeller:
    """Rows are coordinates, then any *parameters*: the time of a transient, then a family's own.

    A member is the problem at one value of them. Members at different times share their estimator.
    `among`, `at`, `piloted_at`, `knowing` and `refined` give altered copies, which count their
    walks together. Copies by all but the last also share the members that any of them has solved.

    Attributes
    ----------
    members : list of Member
        Those among which new rows are drawn.
    deviation : float
        The root mean square, over the domain, of one walk's standard deviation.
    span : float
        The range of a few rough values of the solution.
    bounds : ndarray of shape (2, n_parameters)
    directions : ndarray
        Those along which the data vary, as rows, once a fit has found any.
    """

    def __init__(
        self,
        subject: Problem | ProblemFamily,
        window: Any,
        estimator: WoSEstimator,
        parameters: Floats,
        deadline: Deadline,
        rng: np.random.Generator,
        tuning: LabellerTuning = LabellerTuning(),
    ) -> None:
        self._subject = subject
        self._window = window
        self._estimator = estimator
        self._tuning = tuning
        self._solved = dict[bytes, Member]()
        self._refine: Refine = _spline_if_on_grid
        self._solution: Predictor | None = None
        self.family = subject if isinstance(subject, ProblemFamily) else None
        self.bounds = parameter_bounds(subject)
        self.n_parameters = self.bounds.shape[1]
        self.n_times = n_times(subject)
        self.dim = n_coordinates(subject)
        self.n_columns = self.dim + self.n_parameters
        self.directions: Floats = np.zeros((0, self.n_columns))
        self.counter = WalkCounter()
        self._start(parameters, deadline, rng)

    def piloted_at(
        self, parameters: Floats, deadline: Deadline, rng: np.random.Generator
    ) -> Labeller:
        """The same as `at`, with the `deviation` and the `span` of the new members."""
        other = copy.copy(self)
        other._start(parameters, deadline, rng)
        return other

    def _start(self, parameters: Floats, deadline: Deadline, rng: np.random.Generator) -> None:
        """Solve a member at each value, and run a pilot for `deviation` and `span`."""
        tuning = self._tuning
        self.members = self._set_up(parameters, deadline.part(0.8), rng)
        if self.n_times:
            pulses = self.members[0].times_in_pulses(5).clip(*self.bounds[:, 0])
            self.members += [self.members[0].at_time(time) for time in pulses]
        probed = self.members[: tuning.n_probed_members]
        # If those have neither jumps nor peaks, the others are given the same empty tables.
        if not any(len(member.jumps) or len(member.peaks) for member in probed):
            for member in self.members[len(probed) :]:
                member.jumps = probed[0].jumps
                member.peaks_and_radii = probed[0].peaks_and_radii
        self.counter.seconds_per_walk = self.counter.seconds_per_walk or self.cost
        points = self.interior(uniform_points, tuning.pilot_points, rng)
        pilot = self.label(points, tuning.pilot_walks, deadline, in_halves=True, is_vital=True)
        self.deviation = root_mean_square(pilot.noise) * math.sqrt(tuning.pilot_walks)
        self.span = float(np.ptp(np.append(pilot.values, self.boundary(256, rng).values)))

    @property
    def parameters(self) -> Floats:
        """A row for each member."""
        return np.array([member.parameters for member in self.members])

    @property
    def cost(self) -> float:
        """A walk's nominal seconds on one core. They are counted, so that plans repeat."""
        return float(np.mean([walk_seconds(member.solver) for member in self.members]))

    @property
    def is_on_grid(self) -> bool:
        """Whether labels share a grid's error, which is in their `std` and no walks lessen."""
        return any(member.is_on_grid for member in self.members)

    @property
    def max_walks(self) -> int:
        most = int(self._estimator.max_walks)
        return min(most, self._tuning.grid_walks) if self.is_on_grid else most

    def column_bounds(self) -> Floats:
        corners = np.vstack([member.domain.bounds for member in self.members])
        return np.hstack([[corners.min(axis=0), corners.max(axis=0)], self.bounds])

    def among(self, members: list[Member]) -> Labeller:
        """One that draws rows among these members. Each of the two can label the other's rows."""
        other = copy.copy(self)
        other.members = members
        return other

    def at(self, parameters: Floats, deadline: Deadline, rng: np.random.Generator) -> Labeller:
        """The same among new members, at as many of these values as there is time for."""
        return self.among(self._set_up(parameters, deadline, rng))

    def detached(self) -> Labeller:
        """A copy whose use leaves the results of this one as they would have been."""
        other = copy.copy(self)
        other.counter = copy.copy(self.counter)
        other._solved = dict(self._solved)
        return other

    def knowing(self, solution: Predictor) -> Labeller:
        """One that takes its labels from this function, and runs no walk."""
        other = copy.copy(self)
        other._solution = solution
        other.deviation = 0.0
        return other

    def refined(self, refine: Refine) -> Labeller:
        """One whose members, and those to come, have the smooth solutions that `refine` gives."""
        other = copy.copy(self)
        other._refine = refine
        other._estimator = clone(self._estimator)
        tasks = [(member.solver,) for member in self._solved.values()]
        found = map_in_parallel(refine, tasks, self._estimator.n_jobs)
        other._solved = {
            key: Member(member.problem, member.parameters, member.solver, smooth)
            for (key, member), smooth in zip(self._solved.items(), found, strict=True)
        }
        other.members = [other._member_at(values) for values in self.parameters]
        if other.is_on_grid and self._estimator.tol is None:
            other._estimator.set_params(tol=self._tuning.loose_tol * self.span or None)
        return other

    def smooth_values(self, rows: Floats) -> Floats:
        return self.apply(Member.smooth_values, rows)

    @cached_property
    def _samples(self) -> list[PreparedProblem]:
        """A family's problems at a few values, each of which differs in every parameter."""
        bounds = self.bounds[:, self.n_times :]
        values = np.vstack([bounds, random_values(bounds, 6, np.random.default_rng(0))])
        return [prepared_at(self._subject, row, self._window) for row in values if self.family]

    @property
    def domain_moves(self) -> bool:
        problems = self._samples + [member.problem for member in self._solved.values()]
        return _differ([problem.domain for problem in problems])

    @property
    def geometry_moves(self) -> bool:
        """Whether the domain, a material's region or a point source changes with the parameters."""
        regions = [one.partition.regions for one in self._samples if one.materials is not None]
        sources = [problem.data.concentrated for problem in self._samples]
        places = [[getattr(source, "position", None) for source in own] for own in sources]
        return self.domain_moves or _differ(regions) or _differ(places)

    def draw(
        self, function: Callable[[Member, int], Floats], n: int, rng: np.random.Generator
    ) -> Floats:
        """n rows shared between the members, in random order. Extra columns stay at the end."""
        blocks = []
        counts = np.diff(np.linspace(0, n, len(self.members) + 1).astype(int))
        for member, count in zip(self.members, rng.permutation(counts), strict=True):
            if count:
                points, extra = np.hsplit(function(member, int(count)), [self.dim])
                blocks.append(np.hstack([member.with_parameters(points), extra]))
        return rng.permutation(np.vstack(blocks))

    def apply(self, function: Callable[[Member, Floats], Any], rows: Floats) -> Any:
        """The function of each row's member and coordinates."""
        groups = self._groups(rows, self.dim)
        return _in_order(
            [function(member, rows[own, : self.dim]) for member, own in groups], groups
        )

    def moved(self, move: Callable[[Member, Floats], Floats], rows: Floats) -> Floats:
        """The rows with new coordinates, and the same parameters."""
        return np.hstack([self.apply(move, rows), rows[:, self.dim :]])

    def interior(self, draw: Draw, n: int, rng: np.random.Generator) -> Floats:
        """n rows from `draw`. Those that walks cannot label are drawn again, a few times."""

        def admitted(member: Member, count: int) -> Floats:
            points = draw(member.problem, count, rng)
            for _ in range(8):
                refused = ~member.admits(points)
                if not refused.any():
                    break
                points[refused] = member.domain.sample(refused.sum(), rng)
            return points

        return self.draw(admitted, n, rng)

    def boundary(self, n: int, rng: np.random.Generator) -> Labels:
        """Exact labels at about n points, less those where u is not given."""

        def with_values(member: Member, count: int) -> Floats:
            points, parts = boundary_points(member.domain, count, rng)
            return np.column_stack([points, member.boundary_data(points, parts)])

        table = self.draw(with_values, n, rng)
        return Labels.exact(table[:, :-1], table[:, -1]).known()

    def landmarks(self, rng: np.random.Generator) -> Floats:
        """Rows on every part of the boundary however small, and on a grid at its corners."""
        bounded = [member for member in self.members if member.domain.part_groups()]
        rows = [one.with_parameters(one.domain.landmarks(rng)[0]) for one in bounded]
        if self.is_on_grid:
            corners = corner_points(self.members[0].domain, rng)
            rows += [one.with_parameters(corners) for one in self.members]
        return np.vstack([np.zeros((0, self.n_columns)), *rows])

    def on_boundary(self, rows: Floats) -> Labels:
        """Exact labels at the closest boundary points: NaN where u is not given."""
        table = self.apply(Member.on_boundary, rows)
        return Labels.exact(np.hstack([table[:, :-1], rows[:, self.dim :]]), table[:, -1])

    def scattered(self, rows: Floats, rng: np.random.Generator, **lengths: Any) -> Floats:
        return self.moved(lambda member, x: scatter(member.domain, x, rng, **lengths), rows)

    def admits(self, rows: Floats) -> Booleans:
        return self.apply(Member.admits, rows)

    def inside(self, rows: Floats) -> Floats:
        """Those rows that can be labelled, once any that are outside are put just inside."""
        rows = self.moved(Member.moved_inside, rows)
        return rows[self.admits(rows)]

    def inwards(self, rows: Floats, rng: np.random.Generator) -> Floats:
        """As `inside`, after a random move from the edge towards the middle."""

        def move(member: Member, points: Floats) -> Floats:
            points = member.moved_inside(points)
            fractions = rng.random((len(points), 1)) ** 1.5
            return points + fractions * (member.centroid - points)

        return self.inside(self.moved(move, rows))

    def inner_peaks(self) -> Floats:
        """The peaks of the data at which walks can start."""
        rows = np.vstack([member.with_parameters(member.peaks) for member in self.members])
        return rows[self.admits(rows)]

    def beside_peaks(self, n: int, rng: np.random.Generator) -> Floats:
        return self.draw(lambda member, count: member.beside_peaks(count, rng), n, rng)

    def far_along_directions(self, n: int, rng: np.random.Generator) -> Floats:
        """Random rows moved within the span of any `directions`, and mostly out of the domain.

        In many dimensions no random point lies far along any given direction, or near their span.
        """
        if not len(self.directions) or not n:
            return np.zeros((0, self.n_columns))
        rows = self.interior(uniform_points, n, rng)
        steps = rng.normal(size=(n, len(self.directions))) ** 3 @ self.directions
        lengths = self.dim * self.members[0].size * 10 ** rng.uniform(-1.5, 1.5, n)
        return rows + (lengths / np.abs(steps).sum(axis=1).clip(1e-150))[:, None] * steps

    def jump_sizes(self, rows: Floats) -> Floats:
        return self.apply(Member.jump_sizes, rows)

    def own_walks(self) -> int:
        """About how many walks the estimator's own settings give a point."""
        estimator = self._estimator
        n_walks = checked_n_walks(estimator.n_walks)
        if estimator.tol is None:
            return n_walks
        return max(n_walks, int(min(self.walks_for(estimator.tol), self.max_walks)))

    def walks_for(self, std: float) -> float:
        """The walks that bring a typical label's standard error down to this."""
        return max(min(self.deviation / std, 1e6) ** 2, 1.0) if std else 1e12

    def walks_within(self, deadline: Deadline) -> float:
        return deadline.left() / self.counter.seconds_per_walk

    def label(
        self,
        rows: Floats,
        n_walks: int | None,
        deadline: Deadline,
        in_halves: bool = False,
        is_vital: bool = False,
    ) -> Labels:
        """As many of the leading rows as there is time for, independently of all earlier labels.

        Without `n_walks`, the estimator's own settings hold. Only labels that are made `in_halves`
        know their `noise`. If they are vital, the first batch may overrun the deadline, up to that
        of the whole fit, and a `TimeoutError` is raised if even that is too soon.
        """
        if self._solution is not None:
            return Labels.exact(rows, self._solution(rows))
        walk = self._walk_in_halves if in_halves else self._walk
        if deadline.left() == math.inf:
            return walk(rows, n_walks, None)
        each = n_walks or self.own_walks()
        labels = Labels.none(self.n_columns)
        brief_time = self._tuning.brief_seconds
        if is_vital:
            seconds = max(deadline.left() / 4, deadline.whole.left() / 50, brief_time)
            size = max(int(seconds / (self.counter.seconds_per_walk * each)), 2)
            labels = walk(rows[:size], n_walks, Overrun(deadline.whole))
            if not np.isfinite(labels.values).all():
                raise TimeoutError(
                    f"max_time={deadline.whole.seconds:g} ran out before {len(labels)} points had "
                    f"their {each} walks each. Raise max_time, or give the estimator fewer walks."
                )
        while len(labels) < len(rows):
            # The measured speed is rough, so no batch is given all the time that is left.
            seconds = max(deadline.left() / 2, 0.0 if len(labels) else brief_time)
            size = int(seconds / (self.counter.seconds_per_walk * each))
            # A batch is not worth its call if it adds under 2%, or if no call has been so quick.
            if size < 1 + len(labels) // 50 or seconds < self.counter.quickest_call:
                break
            batch = walk(rows[len(labels) :][:size], n_walks, Overrun(deadline))
            # The points of a stopped batch that did finish are those whose walks were short.
            if not np.isfinite(batch.values).all():
                break
            labels = Labels.joined(labels, batch)
        return labels

    def label_for_fitting(
        self, rows: Floats, n_walks: int | None, deadline: Deadline, **options: bool
    ) -> Labels:
        """As `label`, but with a `std` that is near the labels' true noise, as weights need.

        With a good control and few walks, the estimator's `std` is mostly its allowance for rare
        outcomes. It is then cut to 1.5 times the larger of a label's own and the typical noise.
        """
        has_good_control = self.deviation < self._tuning.good_control * self.span
        if n_walks is None or n_walks >= self._tuning.few_walks or not has_good_control:
            return self.label(rows, n_walks, deadline, **options)
        labels = self.label(rows, n_walks, deadline, **options | {"in_halves": True})
        spread = 1.5 * np.maximum(np.abs(labels.noise), self.deviation / math.sqrt(n_walks))
        return labels.replace(std=np.minimum(labels.std, spread + 1e-300))

    def sifted(
        self, rows: Floats, predict: Predictor, deadline: Deadline, rng: np.random.Generator
    ) -> Labels:
        """Where short walks disagree most with the predictor, away from jumps: the worst first.

        Each round gives more walks to the worst of the last, and to points scattered about them.
        If time runs out, the last round that labelled any point stands.
        """
        n_walks = 2
        labels = Labels.none(self.n_columns)
        while True:
            rows = rows[self.jump_sizes(rows) == 0]
            if not len(rows):
                return labels
            new = self.label(rows, min(n_walks, self.max_walks), deadline).known()
            if not len(new):
                return labels
            labels = new.take(np.argsort(-np.abs(new.errors(predict)), kind="stable"))
            if n_walks >= self.max_walks:
                return labels
            n_walks *= self._tuning.sifting
            worst = labels.points[: len(rows) // (2 * self._tuning.sifting) + 1]
            rows = np.vstack([worst, self.inside(self.scattered(worst, rng, finest=1e-5))])

    def gradients(self, rows: Floats, n_walks: int, deadline: Deadline) -> Labels:
        """Labels with a column for each coordinate. They are NaN if time ran out."""
        if self._solution is None:
            return self._walk_in_halves(rows, n_walks, Overrun(deadline), for_gradient=True)
        steps = 1e-5 * self.members[0].size * np.eye(self.dim, self.n_columns)
        rises = [self._solution(rows + step) - self._solution(rows - step) for step in steps]
        slopes = np.transpose(rises) / (2 * steps.max())
        return Labels(rows, slopes, 0 * slopes, 0 * slopes)

    def _walk(
        self,
        rows: Floats,
        n_walks: int | None,
        should_stop: Overrun | None,
        for_gradient: bool = False,
    ) -> Labels:
        counter = self.counter
        counter.n_calls += 1
        width = self.dim + self.n_times
        groups = self._groups(rows, width)
        options = n_walks, counter.n_calls, should_stop, for_gradient
        tasks = [(one.solver, rows[own, :width], *options, one.is_on_grid) for one, own in groups]
        clock = Deadline()
        found = map_in_parallel(label_points, tasks, self._estimator.n_jobs)
        count = sum(int(estimate.n_walks.sum()) for estimate in found)
        if count:
            counter.note(count, clock.elapsed())
        values = _in_order([estimate.value for estimate in found], groups)
        std = _in_order([estimate.std for estimate in found], groups)
        if for_gradient:
            return Labels(rows, values[:, : self.dim], std[:, : self.dim], np.zeros(len(rows)))
        if self.is_on_grid:
            values = self._shrunk_to_splines(rows, values, std)
        return Labels(rows, values, std, np.zeros(len(rows)))

    def _shrunk_to_splines(self, rows: Floats, values: Floats, std: Floats) -> Floats:
        """The values with only the significant part of the walks' correction to each spline."""
        splines = self.apply(_spline_or_nan, rows)
        corrections = values - splines
        weights = np.interp(np.abs(corrections) / (std + 1e-300), self._tuning.significance, (0, 1))
        return np.where(np.isnan(splines), values, splines + weights * corrections)

    def _walk_in_halves(
        self,
        rows: Floats,
        n_walks: int | None,
        should_stop: Overrun | None,
        for_gradient: bool = False,
    ) -> Labels:
        """The mean of two runs, and half their difference as `noise`. They share a grid's error."""
        half = max((n_walks or self.own_walks()) // 2, 1)
        first = self._walk(rows, half, should_stop, for_gradient)
        second = self._walk(rows, half, should_stop, for_gradient)
        mean = (first.values + second.values) / 2
        std = (first.std + second.std if self.is_on_grid else np.hypot(first.std, second.std)) / 2
        return Labels(rows, mean, std, mean - second.values)

    def _set_up(
        self, parameters: Floats, deadline: Deadline, rng: np.random.Generator
    ) -> list[Member]:
        """A member for each of the leading values that there is time for."""
        n_jobs = self._estimator.n_jobs
        keys = [values[self.n_times :].tobytes() for values in parameters]
        new = {
            key: row for key, row in zip(keys, parameters, strict=True) if key not in self._solved
        }
        tasks = []
        for values in new.values():
            estimator = seeded(self._estimator, rng)
            if len(new) > 1:  # The members run side by side instead.
                estimator.set_params(n_jobs=1, verbose=0)
            problem = prepared_at(self._subject, values[self.n_times :], self._window)
            tasks.append((problem, values, estimator, self._refine))
        step = len(tasks) if deadline.left() == math.inf else max(2, worker_count(n_jobs))
        members: list[Member] = []
        while len(members) < len(tasks) and (deadline.left() or not members):
            members += map_in_parallel(_member, tasks[len(members) :][:step], n_jobs)
        self._solved.update(zip(new, members, strict=False))
        pairs = zip(keys, parameters, strict=True)
        return [self._member_at(values) for key, values in pairs if key in self._solved]

    def _member_at(self, parameters: Floats) -> Member:
        member = self._solved[parameters[self.n_times :].tobytes()]
        return member.at_time(parameters[0]) if self.n_times else member

    def _groups(self, rows: Floats, first: int) -> list[tuple[Member, Any]]:
        """A member and indices for each set of rows that agree from the column `first` on."""
        if not len(rows) or not self.n_parameters:
            return [(self.members[0], np.arange(len(rows)))]
        groups: list[np.ndarray] = [np.arange(len(rows))]
        if first < self.n_columns:
            groups = [own for _, own in groups_of(rows[:, first:])]
        return [(self._member_at(rows[own[0], self.dim :]), own) for own in groups]


def n_coordinates(subject: Problem | ProblemFamily) -> int:
    return subject.dim if isinstance(subject, ProblemFamily) else subject.domain.dim


def n_times(subject: Problem | ProblemFamily) -> int:
    """1 if a column of times follows the coordinates, and else 0."""
    if isinstance(subject, ProblemFamily):
        return int(subject.has_time)
    return int(subject.data.transient is not None)


def parameter_bounds(subject: Problem | ProblemFamily) -> Floats:
    """The lowest and the highest value of any time, and of each of a family's parameters.

    A family is learned up to the shortest duration at the corners of its ranges.
    """
    bounds = np.zeros((2, 0))
    if isinstance(subject, Problem):
        problems = [subject]
    else:
        bounds = subject.bounds
        corners = corner_values(bounds, 64, np.random.default_rng(0))
        problems = [problem_at(subject, values) for values in corners if subject.has_time]
    transients = [problem.data.transient for problem in problems]
    durations = [transient.duration for transient in transients if transient is not None]
    return np.column_stack([[0, min(durations)], bounds]) if durations else bounds


def _differ(things: list[Any]) -> bool:
    """Whether any two differ in content, as their pickles show."""
    distinct = {id(thing): thing for thing in things}.values()
    return len(distinct) > 1 and len(set(map(pickle.dumps, distinct))) > 1


def _spline_if_on_grid(estimator: WoSEstimator) -> Smooth | None:
    return smooth_solution(estimator, np.inf, 0) if estimator.method_.startswith("grid") else None


def _spline_or_nan(member: Member, points: Floats) -> Floats:
    return member.smooth_values(points) if member.is_on_grid else np.full(len(points), np.nan)


def prepared_at(subject: Problem | ProblemFamily, values: Floats, window: Any) -> PreparedProblem:
    problem = problem_at(subject, values) if isinstance(subject, ProblemFamily) else subject
    return prepare(problem, window, required=True)


def _member(problem: PreparedProblem, values: Floats, estimator: Any, refine: Refine) -> Member:
    return Member(problem, values, estimator, refine(estimator.fit(problem)))


def seeded(estimator: WoSEstimator, rng: np.random.Generator) -> WoSEstimator:
    """A clone, with a seed from this generator unless it has one of its own."""
    seed = int(rng.integers(2**63))
    other = clone(estimator)
    return other if other.random_state is not None else other.set_params(random_state=seed)


def _in_order(found: list[Any], groups: list[tuple[Member, Any]]) -> Any:
    """The results for each group, put back in the order of the rows."""
    stacked = np.concatenate(found)
    stacked[np.concatenate([own for _, own in groups])] = stacked.copy()
    return stacked
