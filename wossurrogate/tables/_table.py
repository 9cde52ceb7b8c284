"""Tables of points as people save them, for point files and outlines."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .._arguments import Floats, Integers
from ._layout import (
    Layout,
    axis_names,
    find_layout,
    further_axis,
    is_commented_out,
    plain_name,
    split_rows,
)
from ._numbers import Texts, to_numbers
from ._text import decode, lines_of

_TEXT = np.dtypes.StringDType()
_ROWS_PER_BLOCK = 512  # Few enough that the garbage collector never has many rows to visit.
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "summe", "gesamt", "average", "mean"}


# The points, the other columns by their numbers, and each row's line.
_Body = tuple[Floats, dict[int, Texts], Integers]


@dataclass(frozen=True, eq=False)
class PointTable:
    """Points of shape (n, d) with the columns that came with them.

    `columns` holds every column in the file's order, as a name and either numbers, for a
    coordinate, or text. `lines` holds each row's line number.
    """

    points: Floats
    columns: list[tuple[str, Floats | Texts]]
    lines: Integers


def read_table(data: bytes, dim: int, columns: Sequence[str | int] | None = None) -> PointTable:
    """Read points with `dim` coordinates, from the given `columns` or wherever they are."""
    text = decode(data)
    layout = find_layout(text, dim, columns)
    names = _column_names(layout)
    points, texts, lines = _read_clean(text, layout) or _read_any(text, layout)
    if columns is None:
        _refuse_further_axis(texts, lines, layout)
    kept: list[tuple[str, Floats | Texts]] = []
    for column, name in enumerate(names):
        if column in layout.coordinates:
            kept.append((name, points[:, layout.coordinates.index(column)]))
        elif (layout.header and layout.header[column]) or (texts[column] != "").any():
            kept.append((name, texts[column]))
    return PointTable(points, kept, lines)


def _read_clean(text: str, layout: Layout) -> _Body | None:
    """The quick way, for one full row to a line, with decimal points, no quotes and no remarks."""
    *_, body = text.rstrip("\n").split("\n", layout.first_line - 1)
    if '"' in body or "#" in body:
        return None
    others = [column for column in range(layout.width) if column not in layout.coordinates]
    fields = [(str(i), object if i in others else np.float64) for i in range(layout.width)]
    separator = layout.separator.strip(" ") or None
    source = io.BytesIO(body.encode())
    try:
        rows = np.loadtxt(source, fields, None, separator, ndmin=1, encoding="utf-8")
    except ValueError:
        return None
    points = np.column_stack([rows[str(column)] for column in layout.coordinates])
    if len(rows) != body.count("\n") + 1 or not np.isfinite(points).all():
        return None
    texts = {column: np.strings.strip(rows[str(column)].astype(_TEXT)) for column in others}
    lines = layout.first_line + np.arange(len(rows))
    _refuse_summary(texts.values(), lines)
    return points, texts, lines


def _read_any(text: str, layout: Layout) -> _Body:
    line_blocks = []
    cell_blocks = []
    rows = _data_rows(text, layout)
    while block := list(islice(rows, _ROWS_PER_BLOCK)):
        numbers, texts = zip(*block, strict=True)
        line_blocks.append(np.array(numbers))
        cell_blocks.append(np.strings.strip(np.array(texts, dtype=_TEXT)))
    if not line_blocks:
        raise ValueError("every row of numbers is commented out.")
    lines = np.concatenate(line_blocks)
    cells = np.concatenate(cell_blocks)
    del cell_blocks

    _refuse_summary(cells.T, lines)
    names = [_column_names(layout)[column] for column in layout.coordinates]
    points = to_numbers(
        cells[:, layout.coordinates], lines, names, semicolons=layout.separator == ";"
    )
    others = [column for column in range(layout.width) if column not in layout.coordinates]
    return points, {column: cells[:, column].copy() for column in others}, lines


def _data_rows(text: str, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """The rows of data, each with its line number and exactly the table's number of cells."""
    width = layout.width
    needed = max(layout.coordinates) + 1
    rows = split_rows(lines_of(text), layout.separator, strict=True, first_line=layout.first_line)
    for line, cells in rows:
        if cells[0][:1] == "#" and is_commented_out(cells, layout):
            continue
        if len(cells) != width:
            # Separated by spaces, a short row does not show which of its values is missing.
            is_short = len(cells) < (width if layout.separator == " " else needed)
            if is_short or "".join(cells[width:]).strip():
                hint = " Put text that holds a separator in quotes." * (not is_short)
                raise ValueError(
                    f"line {line} has {len(cells)} value{'s' * (len(cells) != 1)} where the "
                    f"table has {width} column{'s' * (width != 1)}.{hint}"
                )
            cells = (cells + [""] * width)[:width]
        yield line, cells


def _column_names(layout: Layout) -> list[str]:
    axes = dict(zip(layout.coordinates, axis_names(len(layout.coordinates)), strict=True))
    header = layout.header or [""] * layout.width
    return [name or axes.get(column, f"column_{column}") for column, name in enumerate(header)]


def _refuse_summary(columns: Iterable[Texts], lines: Integers) -> None:
    for cells in columns:
        cell = cells[-1]
        if len(cells) > 2 and plain_name(cell) in _SUMMARIES and cell not in cells[:-1]:
            raise ValueError(
                f"line {lines[-1]} is labelled {cell!r}, so it seems to sum up the table. "
                "Delete it, or rename it if it is a point."
            )


def _refuse_further_axis(texts: dict[int, Texts], lines: Integers, layout: Layout) -> None:
    """A column of zeros for z is harmless. Other values suggest points for another domain."""
    dim = len(layout.coordinates)
    column = further_axis(layout.header, dim)
    if column not in texts:
        return
    is_zero = np.strings.strip(texts[column], "+-0.,eE") == ""
    if not is_zero.all():
        raise ValueError(
            f"line {lines[np.argmin(is_zero)]} has a value for {layout.header[column]}, but the "
            f"domain is {dim}-d. Delete or rename that column, or say which columns to use."
        )
