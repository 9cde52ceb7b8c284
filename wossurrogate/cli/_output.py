"""Writes results as CSV, NumPy's .npz or VTK."""

from __future__ import annotations

import csv
import io
import os
import re
import sys
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from .._arguments import Floats
from .._storage import atomic_path
from ..tables import axis_names, looks_like_number
from ._query import Query
from ._vtk import spatial_axes, write_vtk, write_vtu

# By name: "u" and "std" of shape (n,), "gradient" and "gradient_std" of shape (n, d).
Results = dict[str, Floats]

_VTK_WRITERS = {".vtk": write_vtk, ".vtu": write_vtu}
_SUFFIXES = (".csv", ".npz", *_VTK_WRITERS)
_ROWS_PER_BLOCK = 4096
_FORMULA_START = re.compile(r"\s*[-+=@＝＋－＠]")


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
        check_target(path, "-o", _SUFFIXES, inputs)
        if path.suffix.lower() in _VTK_WRITERS:
            spatial_axes(query)


def write_results(path: Path | None, query: Query, results: Results) -> None:
    """Write to a file, which is replaced only once it is complete, or to standard output."""
    if path is None or str(path) == "-":
        _write_csv(sys.stdout, query, results)
        sys.stdout.flush()
        return
    suffix = path.suffix.lower()
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **_arrays(query, results))
        elif suffix == ".csv":
            with io.TextIOWrapper(file, encoding="utf-8", newline="") as text:
                _write_csv(text, query, results)
        else:
            _VTK_WRITERS[suffix](file, query, results)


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
