"""The steady equations that stand for one drive of a transient problem.

If C ∂u/∂t + L u = g(t) d from u = 0, then u's Laplace transform at a real *shift* s is ĝ(s) times
the solution of (L + sC) U = d. That is a steady problem with more killing, which the grid solves
and corrects like any other.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from .._arguments import Floats, Integers
from ..problems import Field
from ._equation import Coefficient, Equation, value_of
from ._history import Drive


@dataclass(frozen=True)
class _Shifts:
    #: The least, times the duration, and the ratio of each to the next. They then give a decaying
    #: mode to about a tenth, with weights under 5.
    least: float = 0.5
    ratio: float = 3.0
    #: The greatest, times the age of a time that it serves.
    greatest: float = 3.0
    #: The first *window* of times has this many, and serves ages down to 1/120 of the duration.
    n_first: int = 7
    #: Each further window has three more, and serves ages that are 27 times less.
    n_more: int = 3


_SHIFTS = _Shifts()
N_SHIFTS = _SHIFTS.n_first


def windows_of(drive: Drive, times: Floats) -> Integers:
    """The first window that serves each time."""
    history = drive.history
    ages = history.ages(history.snapped(times))
    needed = _SHIFTS.greatest * history.duration / (_SHIFTS.least * ages)
    n_shifts = 1 + np.log(needed) / np.log(_SHIFTS.ratio)
    return np.ceil((n_shifts - _SHIFTS.n_first) / _SHIFTS.n_more).clip(0).astype(np.int64)


class DrivenEquation(Equation):
    """L U = d, for one drive and window. A point may have its time in a fourth column."""

    def __init__(
        self,
        given: Equation,
        drive: Drive,
        window: int,
    ) -> None:
        vars(self).update(vars(given))
        self.drive = drive
        self.window = window
        powers = np.arange(_SHIFTS.n_first + _SHIFTS.n_more * window)
        self.shifts = _SHIFTS.least / drive.history.duration * _SHIFTS.ratio**powers
        self.given = given
        if drive.time is None:
            self.source = self._initial_source
            self.constant_data = np.zeros_like(self.constant_data)
            self.bumps = None
            return
        self.source = _sum(self._frozen_source(drive.time), -drive.level, self.reaction)
        self.constant_data = self._frozen_constants()
        self.bumps = self.given.bumps

    def shifted(self, shift: float) -> Self:
        assert self.capacity is not None
        shifted = copy(self)
        shifted.shift = shift
        shifted.reaction = _sum(self.reaction, shift, self.capacity)
        return shifted

    def _initial_source(self, points: Floats, materials: Integers) -> Floats:
        assert self.capacity is not None
        excess = self.initial_values(points) - self.drive.level
        return value_of(self.capacity, points, materials) * excess

    def _frozen_source(self, time: float) -> Coefficient:
        source = self.given.source
        if not callable(source):
            return source

        def frozen(points: Floats, materials: Integers) -> Floats:
            return source(points, materials, np.full(len(points), time))

        if self.problem.data.concentrated or not all(map(_is_uniform, self.sources)):
            return frozen
        return frozen(np.zeros((self.n_materials, 3)), np.arange(self.n_materials))

    def _frozen_constants(self) -> Floats:
        """Data that depend on t alone need no quadrature."""
        conditions = self.problem.data.boundary
        fields = [*conditions.fields, *(wall.inflow for wall in conditions.walls)]
        is_uniform = np.array(list(map(_is_uniform, fields)))[self.condition_labels.clip(0)]
        is_uniform &= self.drive.level == 0 or ~np.isnan(self.constant_transfers)
        facets = np.flatnonzero(is_uniform | self.is_interface)
        constants = np.full(len(is_uniform), np.nan)
        constants[facets] = self._data_less_level(self.boundary.corners[facets, 0], facets)
        return constants

    def boundary_data(self, points: Floats, facets: Integers, *times: Floats) -> Floats:
        values = self.constant_data[facets]
        rows = np.flatnonzero(np.isnan(values))
        if len(rows):
            values[rows] = self._data_less_level(points[rows], facets[rows])
        return values

    def _data_less_level(self, points: Floats, facets: Integers) -> Floats:
        given = self.given.boundary_data(points, facets, np.full(len(points), self.drive.time))
        factors = np.where(self.is_dirichlet[facets], 1.0, self.transfers(points, facets))
        return given - self.drive.level * factors

    def from_user(self, points: Floats) -> Floats:
        return np.hstack([super().from_user(points[:, : self.dim]), points[:, self.dim :]])

    def probes(self, n: int, rng: np.random.Generator) -> Floats:
        return np.column_stack([super().probes(n, rng), self.probe_times(n, rng)])

    def probe_times(self, n: int, rng: np.random.Generator) -> Floats:
        """Times that the window serves, with log-uniform delays after the drive's jumps."""
        history = self.drive.history
        shortest = _SHIFTS.greatest / self.shifts[-1]
        times = np.empty(0)
        while len(times) < n:
            delays = shortest * (history.duration / shortest) ** rng.random(n)
            drawn = rng.choice(history.jumps, n) + delays
            drawn = drawn[drawn <= history.duration]
            is_served = windows_of(self.drive, drawn) <= self.window
            times = np.append(times, drawn[is_served] if is_served.any() else drawn)
        return times[:n]


def _is_uniform(field: Field) -> bool:
    """Whether it is known to depend on t alone."""
    if field.formula is None:
        return field.constant is not None
    return set(field.formula.program.reads) <= {len(field.formula.variables) - 1}


def _sum(first: Coefficient, factor: float, second: Coefficient) -> Coefficient:
    if callable(first) or callable(second):
        return partial(_sum_at, first, factor, second)
    return first + factor * second


def _sum_at(
    first: Coefficient, factor: float, second: Coefficient, points: Floats, materials: Integers
) -> Floats:
    return value_of(first, points, materials) + factor * value_of(second, points, materials)
