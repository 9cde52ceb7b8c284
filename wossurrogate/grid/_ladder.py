"""A ladder of ever finer grids, and the search for the lowest that is good enough.

Building a rung gives a forecast of its error bar. Measuring the bar costs more, as walks must
correct the rung and a coarser one. So only a rung whose forecast meets the aim is measured, and if
it then misses, the next must have a forecast that is lower by as much.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any, Self

import numpy as np

from .._threads import one_blas_thread
from ..problems import PreparedProblem
from ._correction import Corrected
from ._drives import Drive, DrivenEquation, History
from ._equation import Equation, Placement
from ._evolution import CorrectedEvolution, Modes
from ._facets import Facets, UnfitError
from ._pair import Pair
from ._rungs import Builder, Rung, Tuning
from ._splines import GRADIENT, LAPLACIAN, VALUE
from ._tree import CellTree

# A forecast may be small by chance, so after a miss no more than this many rungs are passed over.
_MOST_SKIPPED = 2
_MODES = ("modes", "fewer_modes")


class Ladder:
    """Rungs are built and corrected when they are first needed."""

    def __init__(self, equation: Equation, seed: int, tuning: Tuning, rungs: list[Rung]) -> None:
        self.equation = equation
        self.seed = seed
        self.tuning = tuning
        self.rungs = rungs
        self._builder = Builder(equation, seed, tuning, rungs)
        self._pairs: dict[tuple[int, int], Pair] = {}
        #: Why it can go no higher, once it cannot.
        self.limit: str | None = None
        self._lock = threading.RLock()

    @classmethod
    def of(cls, problem: PreparedProblem, seed: int, tuning: Tuning) -> Self:
        """With no rung yet. Raises `UnfitError` if no grid could serve."""
        return cls.on(Equation.of(problem, tuning.first_cells), seed, tuning)

    @classmethod
    def on(cls, equation: Equation, seed: int, tuning: Tuning) -> Self:
        ladder = cls(equation, seed, tuning, [])
        probes = ladder._builder.probes
        forms = equation.inner_forms(probes, equation.materials_at(probes), False)
        width = 0.5**equation.first_level
        drifts = np.linalg.norm(forms[:, GRADIENT], axis=1) / forms[:, LAPLACIAN]
        killings = np.sqrt(-forms[:, VALUE] / forms[:, LAPLACIAN])
        if np.median(drifts) * width > tuning.most_peclet[equation.dim - 2]:
            raise UnfitError("its drift is too strong")
        if np.median(killings) * width > tuning.most_thiele:
            raise UnfitError("its killing is so strong that whole walks are short")
        return ladder

    def first_range(self) -> float:
        """The range of the spline on the first rung."""
        if not self.has_rung(0):
            raise UnfitError(self.limit)
        return self.rungs[0].range

    def first_flow(self) -> float:
        """All that flows in on the first rung, or out."""
        self.first_range()
        return self.equation.flow(self.rungs[0].totals)

    def has_rung(self, number: int) -> bool:
        """Builds the rungs up to this one, unless a `limit` is met."""
        with self._lock, one_blas_thread():
            while number >= len(self.rungs) and self.limit is None:
                try:
                    self._builder.climb_to(len(self.rungs))
                except UnfitError as error:
                    self.limit = str(error)
            return number < len(self.rungs)

    def lowest_rung(self, first: int, is_wanted: Callable[[int], bool]) -> int | None:
        """The first from `first` up that can be judged, and is wanted."""
        for number in itertools.takewhile(self.has_rung, itertools.count(first)):
            if self._coarser(number) and is_wanted(number):
                return number
        return None

    def lowest_pair(
        self, first: int, forecast: Callable[[int], float], measure: Callable[[Pair], float]
    ) -> Pair:
        """The first from `first` up whose measure is at most 1, or else the top one.

        Both functions give a bar over its aim. The forecast is for a rung's number.
        """
        most = 1.0
        latest = np.inf

        def is_promising(number: int) -> bool:
            return number >= latest or forecast(number) <= most

        while (number := self.lowest_rung(first, is_promising)) is not None:
            pair = self.pair(number)
            measured = measure(pair)
            if pair.is_trusted and measured <= 1:
                return pair
            most = forecast(number) / max(measured, 1.0)
            first = number + 1
            latest = first + _MOST_SKIPPED
        return self.pair(len(self.rungs) - 1)

    def _coarser(self, number: int) -> list[int]:
        """The rungs that may be coarse enough to judge this one, from the highest down.

        Any will do if its error is only rounding.
        """
        rung = self.rungs[number]
        error = rung.errors[0] if rung.errors[0] > rung.least_bar else 0.0
        lower = range(number - 1, -1, -1)
        return [n for n in lower if self.rungs[n].errors[0] >= self.tuning.coarser * error]

    def pair(self, number: int) -> Pair:
        """With the highest rung that proves coarse enough, or else with the first."""
        if number == 0:
            raise UnfitError(self.limit)
        with self._lock, one_blas_thread():
            self._builder.corrected(number)
            for lower in self._coarser(number) or [0]:
                if (number, lower) not in self._pairs:
                    self._builder.corrected(lower)
                    rungs = self.rungs[number], self.rungs[lower]
                    pair = Pair(number, *rungs, self._builder.probes, self.seed, self.tuning)
                    self._pairs[number, lower] = pair
                if self._pairs[number, lower].is_trusted:
                    break
            return self._pairs[number, lower]


def to_state(ladder: Ladder) -> dict[str, Any]:
    """The ladder as plain arrays. Loading them builds no grid, and calls no user's field.

    The keys are the field names of `Facets`, `Tuning`, `Rung`, `Corrected` and `CellTree`, and for
    a transient of `Drive`, `History` and `CorrectedEvolution`. Its shifts are not stored. A change
    to any of these needs a new format version.
    """
    equation = ladder.equation
    state: dict[str, Any] = {
        "surface": _fields(equation.surface),
        "placement": equation.placement._asdict(),
        "limit": ladder.limit,
        "tuning": asdict(ladder.tuning),
        "rungs": [_fields(x) | {"corrected": _state_of(x.corrected)} for x in ladder.rungs],
    }
    if isinstance(equation, DrivenEquation):
        state["drive"] = equation.drive._asdict() | {"history": _fields(equation.drive.history)}
        state["window"] = equation.window
    return state


def _state_of(corrected: Corrected | CorrectedEvolution | None) -> dict[str, Any] | None:
    if corrected is None:
        return None
    state = _fields(corrected)
    del state["equation"]
    if isinstance(corrected, Corrected):
        return state | {"tree": corrected.tree._asdict() | {"boundary": None}}
    modes = {name: tuple(state[name]) for name in _MODES}
    return state | modes | {"shifts": list(map(_state_of, corrected.shifts))}


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def from_state(problem: PreparedProblem, seed: int, state: dict[str, Any]) -> Ladder:
    equation = Equation(problem, Facets(**state["surface"]), Placement(**state["placement"]))
    if "drive" in state:
        drive = Drive(**state["drive"] | {"history": History(**state["drive"]["history"])})
        equation = DrivenEquation(equation, drive, state["window"])
    rungs = [Rung(**x | {"corrected": _restored(equation, x["corrected"])}) for x in state["rungs"]]
    ladder = Ladder(equation, seed, Tuning(**state["tuning"]), rungs)
    ladder.limit = state["limit"]
    return ladder


def _restored(equation: Any, state: dict[str, Any] | None) -> Any:
    if state is None:
        return None
    state = dict(state)
    if "tree" in state:
        state["tree"] = CellTree(**state["tree"] | {"boundary": equation.boundary})
        return Corrected(equation, **state)
    state["shifts"] = list(map(_restored, map(equation.shifted, equation.shifts), state["shifts"]))
    state |= {name: Modes(*state[name]) for name in _MODES}
    return CorrectedEvolution(equation, **state)
