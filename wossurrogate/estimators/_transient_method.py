"""A `TransientProblem` on the grid: u is a constant plus the responses to a few *drives*.

- A *drive* is data that are fixed in space, times an amplitude in time (`grid/_drives.py`).
- A time's *age* is how long ago that amplitude last jumped, kinked or changed much.
- A *shift* is a Laplace variable. Young ages need great shifts.
- A *window* is the times that one set of shifts serves: those above some age.

Each drive has a `GridMethod` for each window. `fit` builds the one that serves most times, and the
others are built if a call asks for them. The drives' errors may be alike, so their bars are added,
and not their variances.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from .. import grid
from .._arguments import Floats, Integers
from ..domains import Part
from ..grid import Drive, DrivenEquation, Equation, Ladder, UnfitError
from ..problems import Problem, prepare
from ._grid_method import AIMS, GridMethod
from ._method import Approximation, Estimate, Method, Settings, blank_estimate

# The window that serves the median of this many even times is built by `fit`.
_N_TIMES = 63
# It serves times down to about 10⁻⁸ of the duration after a switch.
_LAST_WINDOW = 4

#: What one window's method gives for some rows of a call.
_Answer = Callable[[GridMethod, Integers, Settings], Estimate]


class TransientGridMethod(Method):
    """`responses` has each drive's methods by window, with the one that `fit` built first."""

    kind = "transient grid"

    def __init__(
        self,
        problem: Problem,
        seed: int,
        equation: Equation,
        drives: list[Drive],
        responses: list[dict[int, GridMethod]],
    ) -> None:
        self._problem = problem
        self._seed = seed
        self._equation = equation
        self._drives = drives
        self._level = drives[0].level
        self._responses = responses

    @classmethod
    def fit(cls, problem: Problem, seed: int, settings: Settings) -> Self:
        """Raises `UnfitError`, with the reason, if the grid can give no honest bar."""
        equation = Equation.of(prepare(problem), grid.Tuning().first_cells)
        drives = grid.drives_of(equation, np.random.default_rng([seed, 0, 1]))
        method = cls(problem, seed, equation, drives, [{} for _ in drives])
        for drive, responses in zip(drives, method._responses, strict=True):
            times = np.linspace(0, drive.history.duration, _N_TIMES + 1)[1:]
            window = int(np.median(grid.windows_of(drive, times)))
            responses[window] = method._fit_window(drive, window, method._shared(settings))
        return method

    def _fit_window(self, drive: Drive, window: int, settings: Settings) -> GridMethod:
        equation = DrivenEquation(self._equation, drive, window)
        return GridMethod.fit(
            self._problem, Ladder.on(equation, self._seed, grid.Tuning()), settings
        )

    def _shared(self, settings: Settings) -> Settings:
        """With each drive's part of `tol`."""
        return settings.replace(tol=settings.tol and settings.tol / len(self._drives))

    @property
    def _firsts(self) -> list[GridMethod]:
        return [next(iter(each.values())) for each in self._responses]

    @property
    def name(self) -> str:
        return self._firsts[0].name

    @property
    def walk_cost(self) -> float:
        return AIMS.walk_cost * grid.N_SHIFTS * len(self._drives)

    def _summed(
        self,
        answer: _Answer,
        times: Floats,
        shape: tuple[int, ...],
        level: float,
        settings: Settings,
    ) -> Estimate:
        """The level plus each drive's answer, which each window gives for its own rows."""
        result = blank_estimate(shape, self.name)
        result.value[:] = level
        result.std[:] = 0.0
        settings = self._shared(settings)
        for drive, responses in zip(self._drives, self._responses, strict=True):
            windows = np.maximum(grid.windows_of(drive, times), min(responses))
            for window in np.unique(windows).tolist():
                rows = np.flatnonzero(windows == window)
                if window not in responses:
                    responses[window] = self._further(drive, window, times[rows[0]], settings)
                found = answer(responses[window], rows, settings)
                result.value[rows] += found.value
                result.std[rows] += found.std
                result.n_walks[rows] = np.maximum(result.n_walks[rows], found.n_walks)
                result.mean_steps[rows] = found.mean_steps
        return result

    def _further(self, drive: Drive, window: int, time: float, settings: Settings) -> GridMethod:
        """Its first grid is a loose one for any `tol`, so that it is the same for every call."""
        try:
            if window > _LAST_WINDOW:
                raise UnfitError("its layers would be too thin")
            return self._fit_window(drive, window, settings.replace(tol=np.inf))
        except UnfitError as error:
            raise ValueError(
                f"t={time:g} is too soon after the start or a switch for the grid, as {error}. Ask "
                "for a later time, or set variance_reduction=False."
            ) from None

    def values(self, points: Floats, settings: Settings) -> Estimate:
        def answer(method: GridMethod, rows: Integers, settings: Settings) -> Estimate:
            return method.values(points[rows], settings)

        points = self._at_switches(points)
        return self._summed(answer, points[:, -1], (len(points),), self._level, settings)

    def gradients(self, points: Floats, settings: Settings) -> Estimate:
        def answer(method: GridMethod, rows: Integers, settings: Settings) -> Estimate:
            return method.gradients(points[rows], settings)

        points = self._at_switches(points)
        return self._summed(answer, points[:, -1], points[:, :-1].shape, 0.0, settings)

    def _at_switches(self, points: Floats) -> Floats:
        """A copy in which a switch's time is exact, if single precision has put it just after."""
        points = np.array(points, np.float64)
        times = points[:, -1]
        switches = np.append(0.0, self._equation.problem.switches)
        last = switches[np.searchsorted(switches, times) - 1]
        times[:] = np.where(times == last.astype(np.float32), last, times)
        return points

    def flux(self, part: Part, settings: Settings, times: Floats | None = None) -> Estimate:
        def answer(method: GridMethod, rows: Integers, settings: Settings) -> Estimate:
            return method.flux(part, settings, given[rows])

        given = np.asarray(times)
        return self._summed(answer, given, given.shape, 0.0, settings)

    def mean(
        self,
        part: Part | None,
        settings: Settings,
        times: Floats | None = None,
        material: int | None = None,
    ) -> Estimate:
        def answer(method: GridMethod, rows: Integers, settings: Settings) -> Estimate:
            return method.mean(part, settings, given[rows], material)

        given = np.asarray(times)
        return self._summed(answer, given, given.shape, self._level, settings)

    def smooth(self, aim: float, enough_leaves: float) -> Approximation:
        parts = [each.smooth(aim / len(self._drives), enough_leaves) for each in self._firsts]
        responses: list[dict[int, Any]] = [
            {min(own): part.method} for own, part in zip(self._responses, parts, strict=True)
        ]
        method = type(self)(self._problem, self._seed, self._equation, self._drives, responses)
        values = partial(_sum_of, [part.values for part in parts], self._level)
        error = sum(part.error for part in parts)
        return Approximation(values, error, method, max(part.n_leaves for part in parts))

    def to_state(self) -> dict[str, Any]:
        return {"responses": [[x.to_state() for x in own.values()] for own in self._responses]}

    @classmethod
    def from_state(cls, problem: Problem, seed: int, state: dict[str, Any]) -> Self:
        drives = []
        responses = []
        for states in state["responses"]:
            methods = [GridMethod.from_state(problem, seed, each) for each in states]
            equations: list[Any] = [method.equation for method in methods]
            drives.append(equations[0].drive)
            responses.append({x.window: y for x, y in zip(equations, methods, strict=True)})
        return cls(problem, seed, equations[0].given, drives, responses)


def _sum_of(functions: list[Callable[[Floats], Floats]], level: float, rows: Floats) -> Floats:
    return level + np.sum([function(rows) for function in functions], axis=0)
