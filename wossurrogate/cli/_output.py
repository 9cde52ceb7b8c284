"""Writes results as CSV, NumPy's .npz or VTK."""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
import sys
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from .._arguments import Floats
from .._storage import atomic_path
from ..domains import in_space
from ..results import VTK_SUFFIXES, Dataset, write_vtk
from ..tables import axis_names, looks_like_number
from ._query import Query

# By name: "u" and "std" of shape (n,), "gradient" and "gradient_std" of shape (n, d).
Results = dict[str, Floats]

_ROWS_PER_BLOCK = 4096
# What a spreadsheet may take for the start of a formula.
_FORMULA_START = re.compile(r"[\t\r]|\s*[-+=@＝＋－＠]")
_CORNER_ORDER = (0, 1, 3, 2, 4, 5, 7, 6)  # Of a hexahedron, in VTK.


def check_target(
    path: Path, option: str, suffixes: Collection[str] | None, inputs: Iterable[Any]
) -> None:
    """Refuse a file that cannot be written, before any time is spent on what it would hold."""
    if suffixes is not None and path.suffix.lower() not in suffixes:
        raise ValueError(f"{option} {path}: the name must end in one of {', '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise ValueError(f"{option} {path}: there is no folder {path.parent}. Create it first.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{option} {path}: this is a folder or a device. Give a file name.")
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise ValueError(f"{option} {path}: you have no permission to write there.")
    for source in inputs:
        if source is not None and path.exists() and source.exists() and path.samefile(source):
            raise ValueError(f"{option} {path} would overwrite an input. Choose another name.")


def check_output(path: Path | None, query: Query, inputs: Iterable[Any]) -> None:
    if path is not None and str(path) != "-":
        check_target(path, "-o", (".csv", ".npz", *VTK_SUFFIXES), inputs)
        if path.suffix.lower() in VTK_SUFFIXES:
            spatial_axes(query)
            if query.has_several_times:
                raise ValueError(f"-o {path} holds one time. Give one, or write .csv or .npz.")


def write_results(path: Path | None, query: Query, results: Results) -> None:
    """Write to a file, which is replaced only once it is complete, or to standard output."""
    if path is None or str(path) == "-":
        _write_csv(sys.stdout, query, results)
        sys.stdout.flush()
        return
    suffix = path.suffix.lower()
    if suffix in VTK_SUFFIXES:
        write_vtk(path, _dataset(query, results))
        return
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **_arrays(query, results))
        else:
            with io.TextIOWrapper(file, encoding="utf-8", newline="") as text:
                _write_csv(text, query, results)


def write_totals(path: Path | None, rows: list[dict[str, Any]]) -> None:
    """Write rows as CSV, with every column that any has, to a file or to standard output."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    names.sort(key=lambda name: name not in ("quantity", "part", "material"))
    table = [names, *([_as_text(str(row.get(name, ""))) for name in names] for row in rows)]
    if path is None:
        csv.writer(sys.stdout, lineterminator="\n").writerows(table)
        return
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(table)


def _write_csv(file: TextIO, query: Query, results: Results) -> None:
    computed: Results = {name: results[name] for name in ("u", "std") if name in results}
    for name, suffix in (("gradient", ""), ("gradient_std", "_std")):
        if name in results:
            axes = axis_names(query.points.shape[1])
            computed |= {f"du_d{axis}{suffix}": results[name][:, i] for i, axis in enumerate(axes)}
    columns = _renamed(query.columns, computed) | computed
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    for start in range(0, len(query.points), _ROWS_PER_BLOCK):
        blocks = [column[start : start + _ROWS_PER_BLOCK] for column in columns.values()]
        cells = [map(_as_text, b.tolist()) if b.dtype.kind == "T" else b.tolist() for b in blocks]
        writer.writerows(zip(*cells, strict=True))


def _as_text(cell: str) -> str:
    """A leading apostrophe stops a spreadsheet from running text such as =1+1 as a formula."""
    return f"'{cell}" if _FORMULA_START.match(cell) and not looks_like_number(cell) else cell


def _arrays(query: Query, results: Results) -> dict[str, Any]:
    arrays = {"points": query.points, **results}
    # "file" and "allow_pickle" are savez's own arguments.
    for name, column in _renamed(query.columns, [*arrays, "file", "allow_pickle"]).items():
        arrays[name] = np.array(column.tolist()) if column.dtype.kind == "T" else column
    return arrays


def _renamed(columns: list[tuple[str, Any]], reserved: Iterable[str]) -> dict[str, Any]:
    """The input's columns, under names that differ from each other and from the results'."""
    taken = set(reserved)
    renamed = {}
    for name, column in columns:
        while name in taken:
            name += "_input"
        taken.add(name)
        renamed[name] = column
    return renamed


def spatial_axes(query: Query) -> list[int]:
    """The coordinates that become VTK's x, y and z."""
    dim = query.points.shape[1]
    axes = list(range(dim)) if dim <= 3 else np.flatnonzero(np.ptp(query.points, axis=0)).tolist()
    if len(axes) > 3:
        raise ValueError(
            f"VTK has 3 dimensions, and these points vary in {len(axes)}. Write .csv or .npz, or "
            "use --grid with --slice."
        )
    return axes


def _dataset(query: Query, results: dict[str, Floats]) -> Dataset:
    axes = spatial_axes(query)

    fields = {
        name: values[:, None] if values.ndim == 1 else in_space(values[:, axes])
        for name, values in results.items()
    }
    if (surface := query.surface) is not None:
        return surface.dataset(fields)
    alone = np.isfinite(results["u"])
    cells = []
    if query.grid_shape is not None:
        index = np.arange(len(alone)).reshape([size for size in query.grid_shape if size > 1])
        halves = itertools.product([slice(-1), slice(1, None)], repeat=index.ndim)
        corners = np.stack([index[half[::-1]].ravel() for half in halves], axis=1)
        corners = corners[:, _CORNER_ORDER[: 2**index.ndim]]
        cells.append(corners[alone[corners].all(axis=1)])
        alone[cells[0]] = False
    points = in_space(query.points[:, axes])
    return Dataset(points, [*cells, np.flatnonzero(alone)[:, None]], fields, {}, {})
