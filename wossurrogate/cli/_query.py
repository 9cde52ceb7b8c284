"""What a command was asked: points, from a table, arguments, a grid or the boundary; or totals."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ..domains import Domain, composed, within
from ..estimators import WoSEstimator
from ..problems import Problem, prepare
from ..results import BoundaryMesh
from ..tables import axis_names, naming, plain_name, read_table, to_numbers

MAX_GRID_POINTS = 50_000_000


@dataclass(frozen=True, eq=False)
class Query:
    """Points of shape (n, d), and the columns to write before their results.

    A grid has a `grid_shape`, with the number of points along each axis, the last varying fastest.
    A table has a `file` and each row's line in it. A `surface` has a point at each vertex.
    For a transient problem each point has one of the `times`.
    """

    points: Floats
    columns: list[tuple[str, Any]]
    grid_shape: tuple[int, ...] | None = None
    file: str | None = None
    lines: Integers | None = None
    surface: BoundaryMesh | None = None
    times: Floats | None = None

    @property
    def rows(self) -> Floats:
        """What an estimator is asked."""
        return self.points if self.times is None else np.column_stack([self.points, self.times])

    @property
    def has_several_times(self) -> bool:
        return self.times is not None and bool(np.ptp(self.times) > 0)

    def at_times(self, times: Floats | None) -> Query:
        """Every point at the first time, then at the next. With none, a table's own are taken."""
        stated = [cells for name, cells in self.columns if plain_name(name) in ("t", "time")]
        if times is None:
            if not stated or self.lines is None:
                raise ValueError(
                    "the problem is transient. Give --time, or a table with a column t."
                )
            with naming(str(self.file)):
                column = to_numbers(stated[0][:, None], self.lines, ["t"], semicolons=False)
            return replace(self, times=column[:, 0])
        if len(times) * len(self.points) > MAX_GRID_POINTS:
            raise ValueError(f"these points and times make over {MAX_GRID_POINTS:,} rows.")
        rows = np.tile(np.arange(len(self.points)), len(times))
        times = times.repeat(len(self.points))
        columns = [*((name, cells[rows]) for name, cells in self.columns), ("t", times)]
        lines = None if self.lines is None else self.lines[rows]
        return replace(self, points=self.points[rows], columns=columns, lines=lines, times=times)

    def locate(self, row: int) -> str:
        """A row, for a message."""
        point = ", ".join(f"{value:.10g}" for value in self.points[row])
        return f"({point})" if self.lines is None else f"({point}), on line {self.lines[row]}"


def from_table(path: Path, dim: int, columns: str | None) -> Query:
    label = "standard input" if str(path) == "-" else str(path)
    data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    chosen = None if columns is None else [name.strip() for name in columns.split(",")]
    with naming(label):
        table = read_table(data, dim, chosen)
    return Query(table.points, table.columns, file=label, lines=table.lines)


def from_arguments(texts: Sequence[str], dim: int) -> Query:
    rows = []
    for text in texts:
        row = [_number(word) for word in re.split(r"\s*,\s*|\s+", text.strip("()[] "))]
        if len(row) != dim or not np.isfinite(row).all():
            raise ValueError(
                f"--at needs {dim} finite number(s) for this {dim}-d domain, with decimal points "
                f"and commas between them; got {text!r}."
            )
        rows.append(row)
    return _named(np.array(rows), None)


def from_grid(n: int | None, spacing: float, domain: Domain, fixed: dict[int, float]) -> Query:
    """A grid of n points along each free axis or, without n, one of this spacing, centred."""
    bounds = np.array(domain.bounds)
    counts = np.full(domain.dim, n or 0, dtype=float)
    if n is None:
        with np.errstate(over="ignore"):
            counts = 1 + np.floor(np.minimum(np.ptp(bounds, axis=0) / spacing + 1e-9, 1e18))
        spare = np.ptp(bounds, axis=0) - (counts - 1) * spacing
        bounds += np.where(spare > 1e-8 * spacing, spare, 0) * [[0.5], [-0.5]]
    shape = tuple(1 if axis in fixed else int(count) for axis, count in enumerate(counts))
    if (total := math.prod(shape)) > MAX_GRID_POINTS:
        asked = f"--grid {n} means {n}^{domain.dim - len(fixed)}"
        asked = asked if n else f"--spacing {spacing:g} means {' × '.join(map(str, shape[:6]))}"
        raise ValueError(
            f"{asked} points, and the limit is {MAX_GRID_POINTS:,}. {'Lower' if n else 'Raise'} "
            "it, or fix some coordinates with --slice."
        )
    if n is None and min(size for axis, size in enumerate(shape) if axis not in fixed) < 2:
        raise ValueError(f"--spacing {spacing:g} is more than the domain's width. Lower it.")
    points = np.empty((total, domain.dim))
    run = len(points)
    for axis, size in enumerate(shape):
        low, high = bounds[:, axis]
        ticks = np.linspace(fixed.get(axis, low), high, size)
        run //= size
        points[:, axis] = np.resize(np.repeat(ticks, run), len(points))
    return _named(points, shape)


def times_of(text: str | None) -> Floats | None:
    """The times of ``--time 1,10,60`` or ``--time 0:60:7``."""
    if text is None:
        return None
    numbers = np.array([_number(word) for word in text.split(":" if ":" in text else ",")])
    is_range = ":" in text and len(numbers) == 3 and numbers[2] in range(2, 10_001)
    if not (np.isfinite(numbers).all() and numbers.min() >= 0 and is_range == (":" in text)):
        raise ValueError(
            "--time needs a time from 0 on, a list such as 1,10,60, or FIRST:LAST:COUNT with a "
            f"count from 2 to 10,000; got {text!r}."
        )
    return np.linspace(numbers[0], numbers[1], int(numbers[2])) if is_range else numbers


def fixed_coordinates(texts: Sequence[str], dim: int) -> dict[int, float]:
    """The value of each axis that ``--slice z=5`` holds fixed."""
    names = axis_names(dim)
    axes = _axes(dim)
    fixed = {}
    for item in (item for text in texts for item in text.split(",")):
        name, _, value = item.lower().partition("=")
        if name.strip() not in axes or not np.isfinite(_number(value)):
            raise ValueError(
                f"--slice needs a coordinate from {names[0]} to {names[-1]} and its value, as "
                f"{names[-1]}=0.5; got {item!r}."
            )
        fixed[axes[name.strip()]] = _number(value)
    if len(fixed) == dim:
        raise ValueError("--slice fixes every coordinate. Leave one free, or use --at.")
    return fixed


def in_window(domain: Domain, texts: Sequence[str], fixed: dict[int, float]) -> Domain:
    """The domain within the ranges of ``--window x=-3:3``, and its own on the other axes."""
    names = axis_names(domain.dim)
    axes = _axes(domain.dim)
    corners = np.array(domain.bounds)
    for item in (item for text in texts for item in text.split(",")):
        name, _, span = item.lower().partition("=")
        ends = [_number(word) for word in span.split(":")]
        if name.strip() not in axes or len(ends) != 2 or not -np.inf < ends[0] < ends[1] < np.inf:
            raise ValueError(
                f"--window needs a coordinate from {names[0]} to {names[-1]} and its lower and "
                f"upper ends, as {names[0]}=-3:3; got {item!r}."
            )
        corners[:, axes[name.strip()]] = ends
    is_endless = ~np.isfinite(corners).all(axis=0)
    if missing := [names[axis] for axis in np.flatnonzero(is_endless) if axis not in fixed]:
        raise ValueError(
            f"the domain is unbounded in {', '.join(missing)}, so this needs a window, as "
            f"--window {','.join(f'{name}=-3:3' for name in missing[:3])}."
        )
    width = np.ptp(corners[:, ~is_endless], axis=0).min()
    for axis in np.flatnonzero(is_endless).tolist():
        corners[:, axis] = fixed[axis] - width, fixed[axis] + width
    return within(domain, None if np.array_equal(corners, domain.bounds) else corners)


def _axes(dim: int) -> dict[str, int]:
    names = axis_names(dim)
    return {f"x{axis}": axis for axis in range(dim)} | {name: names.index(name) for name in names}


def _named(points: Floats, grid_shape: tuple[int, ...] | None) -> Query:
    names = axis_names(points.shape[1])
    return Query(points, list(zip(names, points.T, strict=True)), grid_shape)


def _number(word: str) -> float:
    try:
        return float(word.replace("−", "-"))
    except ValueError:
        return np.nan


def from_surface(mesh: BoundaryMesh) -> Query:
    """The corners of the facets, with their parts."""
    numbers = np.empty(len(mesh.vertices), np.intp)
    numbers[mesh.facets] = mesh.names[:, None]
    parts = np.array(list(mesh.groups), np.dtypes.StringDType())[numbers]
    columns = [*_named(mesh.vertices, None).columns, ("part", parts)]
    return Query(mesh.points, columns, surface=mesh)


class AskedTotal(NamedTuple):
    """The name of an estimator's method, and its parts or its material. Neither is the domain."""

    quantity: str
    parts: Sequence[str] = ()
    material: str | None = None

    @property
    def label(self) -> str:
        return f"{self.quantity} {self.material or ','.join(self.parts)}".strip()

    def rows(self, estimator: WoSEstimator, times: Floats | None) -> list[dict[str, Any]]:
        """The cells of a table, by their columns' names, for each time."""
        names = {"quantity": self.quantity, "part": ",".join(self.parts)}
        options: dict[str, Any] = {"time": times}
        if self.material is not None:
            names["material"] = options["material"] = self.material
        method = getattr(estimator, self.quantity)
        part = self.parts[0] if len(self.parts) == 1 else list(self.parts) or None
        if self.quantity in ("flux", "mean"):
            found = np.reshape(method(part, return_std=True, **options), (2, -1)).T
        else:
            extrema = [method(part)] if times is None else method(part, **options)
            found = np.array([[each.value, each.std, *each.point] for each in extrema])
        columns = ["value", "std", *axis_names(found.shape[1] - 2)]
        if times is not None:
            columns.insert(0, "t")
            found = np.column_stack([times, found])
        return [names | dict(zip(columns, row, strict=True)) for row in found.tolist()]


def totals_of(asked: Mapping[str, Sequence[str]], problem: Problem) -> list[AskedTotal]:
    """The totals for the texts of each option, checked before any time is spent."""
    totals = []
    for option, texts in asked.items():
        for name in map(composed, texts):
            if option == "mean_in":
                prepare(problem).material_number(name)
                totals.append(AskedTotal("mean", material=name))
                continue
            parts = [name] if name in problem.domain.parts else name.split(",") if name else []
            totals.append(
                AskedTotal(option, parts if len(parts) < 2 else list(map(str.strip, parts)))
            )
            problem.data.boundary.part_mask(totals[-1].parts or None)
    return totals
