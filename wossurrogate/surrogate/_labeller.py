"""Draws rows of a problem or a family, and labels them with clones of the user's estimator."""

from __future__ import annotations

import copy
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from sklearn.base import clone

from .._arguments import Booleans, Floats
from ..domains import Domain
from ..estimators import (
    WoSEstimator,
    checked_n_walks,
    groups_of,
    label_points,
    map_in_parallel,
    walk_seconds,
    worker_count,
)
from ..problems import Problem, ProblemFamily, problem_at, windowed
from ._deadline import Deadline
from ._jumps import near_jump
from ._labels import Labels, Predictor, joined, root_mean_square
from ._member import Member
from ._points import boundary_data, boundary_points, scatter

_PILOT_POINTS = 128
_PILOT_WALKS = 8
_FEWEST_MEMBERS = 4
_N_PROBED_MEMBERS = 8
_MANY_WALKS = 64
# A walk's standard deviation, as a share of the solution's range.
_GOOD_CONTROL = 2e-4

Draw = Callable[[Domain, int, np.random.Generator], Floats]


@dataclass
class WalkCounter:
    """`seconds` is a walk's measured time, for use under `max_time` only."""

    n_calls: int = 0
    n_walks: int = 0
    seconds: float = math.inf


class Labeller:
    """Rows are coordinates, then any parameters. A lone problem is a family with one member.

    Attributes
    ----------
    members : list of Member
        Those among which new rows are drawn.
    deviation : float
        The root mean square, over the domain, of one walk's standard deviation.
    span : float
        The range of a few rough values of the solution.
    cost : float
        A walk's nominal seconds on one core.
    ridges : ndarray
        The directions along which the data vary, as rows, once a fit has found any.
    """

    def __init__(
        self,
        subject: Problem | ProblemFamily,
        window: Any,
        estimator: WoSEstimator,
        parameters: Floats,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> None:
        self._subject = subject
        self._window = window
        self._estimator = estimator
        self.family = subject if isinstance(subject, ProblemFamily) else None
        self.counter = WalkCounter()
        self._all_members = dict[bytes, Member]()
        self._solution: Predictor | None = None
        self.ridges: Floats = np.zeros((0, 0))
        self.members = self._set_up(parameters, deadline, rng)
        # Searching each of many members costs as much as setting it up, so a few speak for all.
        if not any(m.jump or len(m.peaks) for m in self.members[:_N_PROBED_MEMBERS]):
            for member in self.members[_N_PROBED_MEMBERS:]:
                member.jump = None
                member.peaks = self.members[0].peaks
        self.dim = self.members[0].domain.dim
        self.max_walks = int(estimator.max_walks)
        self.cost = float(np.mean([walk_seconds(member.solver) for member in self.members]))
        points = self.interior(Domain.sample, _PILOT_POINTS, rng)
        pilot, noise = self.label_in_halves(points, 2 * _PILOT_WALKS)
        self.deviation = root_mean_square(noise) * math.sqrt(2 * _PILOT_WALKS)
        self.span = float(np.ptp(np.append(pilot.values, self.boundary(256, rng).values)))

    def at(self, parameters: Floats, deadline: Deadline, rng: np.random.Generator) -> Labeller:
        """One that draws rows at these values. Each of the two can label the other's rows."""
        return self.among(self._set_up(parameters, deadline, rng))

    def apart(self) -> Labeller:
        """A copy whose use leaves the results of this one as they would have been."""
        other = copy.copy(self)
        other.counter = copy.copy(self.counter)
        other._all_members = dict(self._all_members)
        return other

    def knowing(self, solution: Predictor) -> Labeller:
        """One that takes its labels from this function, and runs no walk."""
        other = copy.copy(self)
        other._solution = solution
        other.deviation = 0.0
        return other

    def among(self, members: list[Member]) -> Labeller:
        other = copy.copy(self)
        other.members = members
        return other

    def common_domain(self) -> Domain | None:
        """The domain, unless it changes with the parameters."""
        first, *others = (member.domain for member in self._all_members.values())
        return first if all(_are_equal(first, other) for other in others) else None

    def draw(
        self, function: Callable[[Member, int], Floats], n: int, rng: np.random.Generator
    ) -> Floats:
        """n rows shared between the members, in random order. Extra columns stay at the end."""
        blocks = []
        counts = np.diff(np.linspace(0, n, len(self.members) + 1).astype(int))
        for member, count in zip(self.members, rng.permutation(counts), strict=True):
            if count:
                found = function(member, int(count))
                columns = np.tile(member.parameters, (len(found), 1))
                blocks.append(np.hstack([found[:, : self.dim], columns, found[:, self.dim :]]))
        return rng.permutation(np.vstack(blocks))

    def apply(self, function: Callable[[Member, Floats], Any], rows: Floats) -> Any:
        """The function of each row's member and coordinates."""
        groups = self._groups(rows)
        found = [function(member, rows[own, : self.dim]) for member, own in groups]
        return _in_order(found, groups)

    def interior(self, draw: Draw, n: int, rng: np.random.Generator) -> Floats:
        def admitted(member: Member, count: int) -> Floats:
            points = draw(member.domain, count, rng)
            for _ in range(8):
                if not (refused := ~member.admits(points)).any():
                    break
                points[refused] = member.domain.sample(refused.sum(), rng)
            return points

        return self.draw(admitted, n, rng)

    def boundary(self, n: int, rng: np.random.Generator) -> Labels:
        """Exact labels at about n points, less those where u is not given."""

        def with_values(member: Member, count: int) -> Floats:
            points, parts = boundary_points(member.domain, count, rng)
            return np.column_stack([points, boundary_data(member.problem, points, parts)])

        table = self.draw(with_values, n, rng)
        return _exact(table[:, :-1], table[:, -1]).known()

    def on_boundary(self, rows: Floats) -> Labels:
        """Exact labels at the nearest boundary points: NaN where u is not given."""
        table = self.apply(Member.on_boundary, rows)
        return _exact(np.hstack([table[:, :-1], rows[:, self.dim :]]), table[:, -1])

    def scattered(self, rows: Floats, rng: np.random.Generator, **lengths: Any) -> Floats:
        moved = self.apply(lambda member, x: scatter(member.domain, x, rng, **lengths), rows)
        return np.hstack([moved, rows[:, self.dim :]])

    def nearby(self, rows: Floats, rng: np.random.Generator) -> Floats:
        """Interior rows moved by less than their depth, which is the length on which u varies."""
        moved = self.apply(lambda member, x: member.nearby(x, rng), rows)
        return np.hstack([moved, rows[:, self.dim :]])

    def moved_inside(self, rows: Floats) -> tuple[Floats, Booleans]:
        """Rows that are outside put just inside the boundary, and which can now be labelled."""
        rows = np.hstack([self.apply(Member.moved_inside, rows), rows[:, self.dim :]])
        return rows, self.apply(Member.admits, rows)

    def beside_peaks(self, n: int, rng: np.random.Generator) -> Floats:
        if not any(len(member.peaks) for member in self.members):
            return np.zeros((0, self.dim + len(self.members[0].parameters)))
        return self.draw(lambda member, count: member.beside_peaks(count, rng), n, rng)

    def inwards(self, rows: Floats, rng: np.random.Generator) -> Floats:
        """Those rows that can be labelled after a move from the edge towards the middle."""

        def moved(member: Member, points: Floats) -> Floats:
            points, shares = member.moved_inside(points), rng.random((len(points), 1)) ** 1.5
            return points + shares * (member.domain.bounds.mean(axis=0) - points)

        rows, admitted = self.moved_inside(
            np.hstack([self.apply(moved, rows), rows[:, self.dim :]])
        )
        return rows[admitted]

    def far_along(self, directions: Floats, rng: np.random.Generator) -> Floats:
        """A random row moved either way along each direction, and mostly out of the domain.

        In many dimensions no random point lies far along any given direction, or near their span.
        """
        rows = self.interior(Domain.sample, len(directions), rng)
        steps = directions[:, : self.dim]
        lengths = rng.choice([-1, 1], len(rows)) * 10 ** rng.uniform(-1.5, 1.5, len(rows))
        lengths *= self.dim * self.members[0].size / np.abs(steps).sum(axis=1).clip(1e-150)
        rows[:, : self.dim] += lengths[:, None] * steps
        return rows

    def far_along_ridges(self, n: int, rng: np.random.Generator) -> Floats:
        """The same in the span of the ridges. Heavy tails put many rows near each single one."""
        return self.far_along(rng.normal(size=(n, len(self.ridges))) ** 3 @ self.ridges, rng)

    def jump_sizes(self, rows: Floats) -> Floats:
        """For a row beside a jump in the boundary data, the size of the jump; else 0."""

        def sizes(member: Member, points: Floats) -> Floats:
            if member.jump is None:
                return np.zeros(len(points))
            return near_jump(member.problem, member.domain, points, member.jump)

        return self.apply(sizes, rows)

    def own_walks(self) -> int:
        """About how many walks the estimator's own settings give a point."""
        n_walks = checked_n_walks(self._estimator.n_walks)
        tol = self._estimator.tol
        wanted = n_walks if tol is None else min(self.deviation / tol, 1e6) ** 2
        return max(n_walks, int(min(wanted, self.max_walks)))

    def walks_within(self, deadline: Deadline) -> float:
        return deadline.left() / self.counter.seconds

    def label(self, rows: Floats, n_walks: int | None) -> Labels:
        """Independent of all earlier labels. With None, the estimator's own settings hold."""
        if self._solution is not None:
            return _exact(rows, self._solution(rows))
        counter = self.counter
        groups = self._groups(rows)
        start = perf_counter()
        counter.n_calls += 1
        tasks = [(m.solver, rows[own, : self.dim], n_walks, counter.n_calls) for m, own in groups]
        found = map_in_parallel(label_points, tasks, self._estimator.n_jobs)
        if count := sum(int(estimate.n_walks.sum()) for estimate in found):
            counter.n_walks += count
            counter.seconds = (perf_counter() - start) / count
        table = _in_order([np.column_stack([one.value, one.std]) for one in found], groups)
        return Labels(rows, *table.T.copy())

    def label_in_halves(self, rows: Floats, n_walks: int | None) -> tuple[Labels, Floats]:
        """Labels, and for each a sample of its noise: half the difference between its halves.

        A label's own `std` does not measure its noise. After few walks it allows for outcomes
        that have not been seen, and may be many times the true scatter.
        """
        half = max((n_walks or self.own_walks()) // 2, 1)
        first = self.label(rows, half)
        second = self.label(rows, half)
        mean = (first.values + second.values) / 2
        std = np.hypot(first.std, second.std) / 2
        return Labels(rows, mean, std), mean - second.values

    def tightened(self, labels: Labels, noise: Floats, n_walks: int | None) -> Labels:
        """Labels made in halves, with a `std` that is an estimate of their noise and no ceiling."""
        if n_walks is None or not self._overstates_noise(n_walks):
            return labels
        scatter = 1.5 * np.maximum(np.abs(noise), self.deviation / math.sqrt(n_walks))
        return labels._replace(std=np.minimum(labels.std, scatter + 1e-300))

    def label_until(self, deadline: Deadline, rows: Floats, n_walks: int | None) -> Labels:
        """For fitting: as many of the leading rows as there is time for, and at least two."""

        def label(some: Floats) -> Labels:
            if n_walks is None or not self._overstates_noise(n_walks):
                return self.label(some, n_walks)
            return self.tightened(*self.label_in_halves(some, n_walks), n_walks)

        if deadline.left() == math.inf or not len(rows):
            return label(rows)
        per_row = n_walks or self.own_walks()
        done = 0
        chunks: list[Labels] = []
        size = max(int(0.05 / (self.cost * per_row)), 2)
        while done < len(rows):
            # The measured speed is rough, so no chunk is given all the time that is left.
            affordable = 0.7 * self.walks_within(deadline) / per_row
            if chunks and affordable < 1 + done / 50:
                break
            count = int(max(min(size, affordable), 2))
            chunks.append(label(rows[done : done + count]))
            done = done + count
            size = 4 * size
        return joined(*chunks)

    def _overstates_noise(self, n_walks: int) -> bool:
        """After a few walks with a good control variate, `std` is mostly its floor."""
        return n_walks < _MANY_WALKS and self.deviation < _GOOD_CONTROL * self.span

    def _set_up(
        self, parameters: Floats, deadline: Deadline, rng: np.random.Generator
    ) -> list[Member]:
        """A member for each of the leading values that there is time for."""
        n_jobs = self._estimator.n_jobs
        tasks = []
        for values, seed in zip(parameters, rng.integers(2**63, size=len(parameters)), strict=True):
            estimator = clone(self._estimator)
            if estimator.random_state is None:
                estimator.set_params(random_state=int(seed))
            if self.family is not None:  # The members run side by side instead.
                estimator.set_params(n_jobs=1, verbose=0)
            tasks.append((self._subject, self._window, values, estimator, int(seed)))
        step = len(tasks)
        if deadline.left() < math.inf:
            step = max(_FEWEST_MEMBERS, worker_count(n_jobs))
        members: list[Member] = []
        while len(members) < len(tasks) and (not members or deadline.left()):
            members += map_in_parallel(_member, tasks[len(members) : len(members) + step], n_jobs)
        return [self._all_members.setdefault(m.parameters.tobytes(), m) for m in members]

    def _groups(self, rows: Floats) -> list[tuple[Member, Any]]:
        if self.family is None or not len(rows):
            return [(self.members[0], np.arange(len(rows)))]
        groups = groups_of(rows[:, self.dim :])
        return [(self._all_members[values.tobytes()], own) for values, own in groups]


def _member(
    subject: Any, window: Any, values: Floats, estimator: WoSEstimator, seed: int
) -> Member:
    problem = problem_at(subject, values) if isinstance(subject, ProblemFamily) else subject
    return Member(windowed(problem, window, required=True), values, estimator, seed)


def _in_order(found: list[Any], groups: list[tuple[Member, Any]]) -> Any:
    stacked = np.concatenate(found)
    stacked[np.concatenate([own for _, own in groups])] = stacked.copy()
    return stacked


def _exact(rows: Floats, values: Floats) -> Labels:
    return Labels(rows, values, np.zeros(len(values)))


def _are_equal(first: Domain, second: Domain) -> bool:
    return first is second or pickle.dumps(first) == pickle.dumps(second)
