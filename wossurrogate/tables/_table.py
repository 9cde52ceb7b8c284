"""Tables of points as people save them.

`find_layout` works out the separator, the header and the coordinate columns from the first lines,
and `read_table` reads the rest by that.
"""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers, brief
from ._text import Texts, counted, decode, is_placeholder, lines_of, looks_like_number, to_numbers

_SAMPLE_LINES = 200
_PREAMBLE_ROWS = 40
# In order of precedence: a comma may be a decimal mark under any of the others.
_SEPARATORS = "\t;| ,"
_SPELLINGS = {
    "x": ("lon", "long", "lng", "longitude", "easting", "east", "points0", "pointx", "xcoord"),
    "y": ("lat", "latitude", "northing", "north", "points1", "pointy", "ycoord"),
    "z": ("points2", "pointz", "zcoord"),
}
_ROW_LABELS = {"", "id", "fid", "index", "i", "n", "no", "nr", "number", "name", "node", "point"}
RING_LABELS = {"ring", "loop", "contour"}
_HEIGHTS = ("z", "h", "u", "up", "el", "elev", "elevation", "height")
_ERROR_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # As spreadsheets write them.
_UNIT = re.compile(r"\(.*\)|\[.*\]|[ _/]+(in )?(m|mm|cm|km|um|μm|nm|in|ft|deg)$")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Remark(list[str]):
    """The cells of a line that starts with ``# ``, outside quotation marks."""


class Layout(NamedTuple):
    """`header` is empty if the table has none. The data start at line `first_line`."""

    separator: str
    header: list[str]
    width: int
    first_line: int
    coordinates: list[int]


def axis_names(dim: int) -> list[str]:
    """What formulas and tables call the coordinates."""
    return list("xyz"[:dim]) if dim <= 3 else [f"x{axis}" for axis in range(dim)]


def plain_name(cell: str) -> str:
    """A column's name without case, unit or punctuation: ``X_0 (mm)`` is ``x0``."""
    name = _UNIT.sub("", unicodedata.normalize("NFKC", cell[:100]).casefold().strip())
    return re.sub(r"[\W_]", "", name)


def split_rows(
    lines: Iterable[str], separator: str, *, strict: bool, first_line: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that holds anything, from `first_line` on."""
    lines = islice(lines, first_line - 1, None)
    if separator == " ":
        lines = (line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines)
    starts_row = True
    is_remark = False

    def marked(line: str) -> str:
        nonlocal starts_row, is_remark
        if starts_row:
            starts_row = False
            is_remark = line.lstrip(" ")[:2] in ("# ", "#\n", "#")
        # A stray quotation mark in a comment must not swallow the lines below it.
        return line.replace('"', "") if is_remark else line

    reader = csv.reader(
        map(marked, lines), delimiter=separator, skipinitialspace=True, strict=strict
    )
    line = first_line
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, Remark(cells) if is_remark else cells
            starts_row = True
            line = reader.line_num + first_line
    except csv.Error as error:
        raise ValueError(
            f"line {line}: a quotation mark is unmatched, or a value is too long ({error})."
        ) from None


def is_comment(cells: list[str], width: int) -> bool:
    """Whether a row is a remark. One that starts with a name such as ``#7`` and fits is data."""
    if isinstance(cells, Remark) or cells[0][:1] != "#":
        return isinstance(cells, Remark)
    has_numbers = any(map(looks_like_number, cells[1:])) or _ERROR_VALUE.fullmatch(cells[0])
    return any(map(str.strip, cells[width:])) or not has_numbers


def is_commented_out(cells: list[str], layout: Layout) -> bool:
    """`is_comment`, and the rows that only a ``#`` keeps from being data, as ``#0.5,1``."""
    if is_comment(cells, layout.width):
        return True
    if len(cells) < (layout.width if layout.separator == " " else max(layout.coordinates) + 1):
        return True
    return 0 in layout.coordinates and looks_like_number(cells[0].lstrip("# ").strip())


def find_layout(text: str, dim: int, columns: Sequence[str | int] | None) -> Layout:
    """The layout of a table with `dim` coordinates, in the given `columns` or wherever they are."""
    separator, rows = _find_separator(_sample(text), dim)
    header, data = _find_header(rows, dim, columns)
    if not data:
        raise ValueError(
            f"found no rows of numbers. Give a point a line, as {','.join(axis_names(dim))}."
        )
    width = len(header) or _usual_width(data)
    if columns is not None:
        chosen = _given_columns(header, width, dim, columns)
    else:
        chosen = _named_columns(header, dim) or _numeric_columns(header, data, width, dim)
    return Layout(separator, header, width, data[0].line, chosen)


def _sample(text: str) -> list[str]:
    sample = []
    n_filled = 0
    for line in lines_of(text):
        sample.append(line)
        n_filled += not line.isspace() and not line.startswith("# ")
        if n_filled == _SAMPLE_LINES:
            break
    return sample


def _find_separator(sample: list[str], dim: int) -> tuple[str, list[Row]]:
    """The separator that reveals a header and the most numbers, and the rows that it gives."""
    text = "".join(sample) + " ,"
    splits = {mark: _sample_rows(sample, mark) for mark in _SEPARATORS if mark in text}
    best = max(splits, key=lambda mark: _score(splits[mark], mark, dim))
    return best, splits[best]


def _sample_rows(sample: list[str], separator: str) -> list[Row]:
    rows = []
    with suppress(ValueError):
        for line, cells in split_rows(sample, separator, strict=False):
            if separator == " " and cells[0] == "#":  # A comment's mark, not a column's name.
                cells[:2] = [" ".join(cells[:2])]
            rows.append(Row(line, type(cells)(map(str.strip, cells))))
    return rows


def _score(rows: list[Row], separator: str, dim: int) -> int:
    """The count of numbers, up to `dim` in a row. It is doubled if a header names the axes."""
    data = [row.cells for row in rows if not isinstance(row.cells, Remark)]
    if separator == " ":
        data = [cells for cells in data if not any(map(_touches_separator, cells))]
    count = sum(len(list(islice(filter(looks_like_number, cells), dim))) for cells in data)
    is_named = any(_axis_columns(_as_header(cells), dim) for cells in data[:_PREAMBLE_ROWS])
    return 2 * count if is_named else count


def _touches_separator(cell: str) -> bool:
    return cell.endswith((",", ";")) or cell.startswith((",", ";"))


def _as_header(cells: list[str]) -> list[str]:
    """The names in a row, which numpy.savetxt writes as a comment."""
    if not cells[0].startswith(("#", "%")):
        return cells
    first = cells[0].lstrip("#% ")
    return [first, *cells[1:]] if first else cells[1:]


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _find_header(
    rows: list[Row], dim: int, columns: Sequence[str | int] | None
) -> tuple[list[str], list[Row]]:
    """The header and the data below it. Titles are skipped, but never what may be a bad row."""
    plain = (row for row in rows if not isinstance(row.cells, Remark))
    numeric = [row for row in plain if any(map(looks_like_number, row.cells))]
    if not numeric:
        return [], []
    width = _usual_width(numeric[len(numeric) // 2 :])
    header: list[str] = []
    for index, row in enumerate(rows):
        names = _names_in(row.cells, width, dim)
        is_remark = is_comment(row.cells, width)
        is_preamble = _header_follows(rows[index + 1 : index + _PREAMBLE_ROWS], width)
        # A title or a comment may mention x and y too, but not in the table's number of cells.
        may_be_header = len(names) == width or not (is_remark or is_preamble)
        if may_be_header and _names_coordinates(names, dim, columns):
            return names, _without_units(_uncommented(rows[index + 1 :], width))
        if is_remark:
            continue
        if not is_preamble:
            if _is_data(row.cells, width):
                return header, _uncommented(rows[index:], width)
            _refuse_other_separator(row)
        if not _is_data(row.cells, width):
            header = _likelier_header(header, names, width, dim)
    return header, []


def _names_in(cells: list[str], width: int, dim: int) -> list[str]:
    """The columns' names, if this row is the header."""
    names = cells if cells[0] == "#" and len(cells) == width else _as_header(cells)
    if names == ["", *map(str, range(dim))]:  # A pandas frame without column names.
        return ["", *axis_names(dim)]
    return names


def _names_coordinates(names: list[str], dim: int, columns: Sequence[str | int] | None) -> bool:
    """Whether the names include those of the axes, or all those that the user asked for."""
    wanted = {plain_name(name) for name in columns or () if isinstance(name, str)}
    has_wanted = bool(wanted) and wanted <= set(map(plain_name, names))
    return has_wanted or bool(_axis_columns(names, dim))


def _uncommented(rows: list[Row], width: int) -> list[Row]:
    return [row for row in rows if not is_comment(row.cells, width)]


def _without_units(rows: list[Row]) -> list[Row]:
    return rows[1:] if rows and _is_units(rows[0].cells) else rows


def _refuse_other_separator(row: Row) -> None:
    """A row of numbers that this separator does not split is no title."""
    text = " ".join(row.cells)
    if all(map(looks_like_number, re.split(r"[\s;,|]+", text.strip()))):
        raise ValueError(
            f"line {row.line}: {brief(text)} is separated in another way than the rows below it. "
            "Use one separator throughout, or start a title with '# '."
        )


def _likelier_header(header: list[str], names: list[str], width: int, dim: int) -> list[str]:
    """A later row of words replaces the header so far, unless it is a title or gives units."""
    filled = [name for name in names if name]
    is_title = len(filled) < min(dim, width) or len(set(filled)) < len(filled)
    gives_units = bool(header) and _is_units(names) and "(" in "".join(names)
    return header if len(names) != width or is_title or gives_units else names


def _is_data(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    n_numbers = sum(looks_like_number(cell) or is_placeholder(cell) for cell in filled)
    return n_numbers == len(filled) or (n_numbers > 0 and (len(cells) == width or n_numbers > 1))


def _header_follows(rows: list[Row], width: int) -> bool:
    """Whether coordinate names come before any row of numbers, as below ``Exported,2024``."""
    for _, cells in rows:
        if len(cells) >= width and _axis_columns(cells, min(width, 2)):
            return True
        if all(map(looks_like_number, cells)):
            break
    return False


def _is_units(cells: list[str]) -> bool:
    """Whether a row holds only words and dashes. A lone name is a row with gaps."""
    words = [cell for cell in cells if cell.strip("-")]
    if len(words) == 1 < len(cells):
        return False
    return not any(is_placeholder(word) or re.search(r"[0-9]", word) for word in words)


def _axis_columns(header: list[str], dim: int) -> list[int]:
    """The columns whose names are those of the `dim` axes, or an empty list."""
    names = [plain_name(cell) for cell in header]
    respelt = [
        next((axis for axis, others in _SPELLINGS.items() if name in others), name)
        for name in names
    ]
    for present, axes in (
        (names, axis_names(dim)),
        (names, [f"x{axis}" for axis in range(dim)]),
        (names if "x0" not in names else [], [f"x{axis + 1}" for axis in range(dim)]),
        (respelt, axis_names(dim)),
        (names if dim == 2 else [], ["e", "n"]),  # Surveyors' easting and northing.
        *((names, ["e", "n", z]) for z in _HEIGHTS if dim == 3),
    ):
        if set(axes) <= set(present):
            return [present.index(axis) for axis in axes]
    return []


def refuse_shuffled_columns(X: object, dim: int) -> None:
    """Refuse a data frame whose first `dim` columns are named as the axes, but in another order."""
    columns = list(getattr(X, "columns", ()))[:dim]
    header = [column if isinstance(column, str) else "" for column in columns]
    order = _axis_columns(header, dim) or _lettered_columns(header, range(len(header)), dim)
    if order != sorted(order):
        raise ValueError(
            f"X has the columns {brief(columns)}, and columns are read by position. "
            f"Pass X[{brief([columns[k] for k in order])}], or X.to_numpy() if this order is meant."
        )


def further_axis(header: list[str], dim: int) -> int | None:
    """The column of an axis that the domain does not have, such as z for a 2-d one."""
    columns = _axis_columns(header, dim + 1)
    is_height = columns and plain_name(header[columns[-1]]) in _HEIGHTS[1:]
    return columns[-1] if columns and not is_height else None


def _named_columns(header: list[str], dim: int) -> list[int]:
    chosen = _axis_columns(header, dim)
    names = [plain_name(cell) for cell in header]
    for column in chosen:
        if names.count(names[column]) > 1:
            raise ValueError(f"two columns are called {header[column]!r}. Rename one of them.")
    if not chosen and {"x", "y", "x0", "x1", *_SPELLINGS["x"], *_SPELLINGS["y"]} & set(names):
        raise ValueError(
            f"the columns are {brief(header)}, and a {dim}-d domain needs "
            f"{', '.join(axis_names(dim))}. Add or rename a column."
        )
    return chosen


def _numeric_columns(header: list[str], data: list[Row], width: int, dim: int) -> list[int]:
    # One number makes a column numeric, so that a bad value is reported and not passed over.
    numeric = [
        column
        for column in range(width)
        if any(looks_like_number(cells[column]) for _, cells in data if column < len(cells))
    ]
    if header:
        labels = _ROW_LABELS | RING_LABELS
        numeric = [column for column in numeric if plain_name(header[column]) not in labels]
    if len(numeric) != dim:
        raise ValueError(
            f"line {data[0].line}: found {counted(len(numeric), 'column')} of "
            f"numbers for a {dim}-d domain. Give {dim}, or name them "
            f"{', '.join(axis_names(dim))} in a header."
        )
    return (_lettered_columns(header, numeric, dim) if header else []) or numeric


def _lettered_columns(header: list[str], columns: Sequence[int], dim: int) -> list[int]:
    """These columns in the order of the axes, if each name has its own axis's letter."""
    axes = [_axis_letter(header[column]) for column in columns]
    is_lettered = sorted(axes) == axis_names(dim)
    return [columns[axes.index(axis)] for axis in axis_names(dim)] if is_lettered else []


def _axis_letter(name: str) -> str:
    """The x, y or z that stands alone in a name such as ``pos_y``, ``Position Y`` or ``posY``."""
    return "".join(
        re.findall(r"(?<![a-zA-Z])[xyz](?![a-z])|(?<![A-Z])[XYZ](?![a-zA-Z])", name)
    ).lower()


def _given_columns(
    header: list[str], width: int, dim: int, columns: Sequence[str | int]
) -> list[int]:
    names = [cell.casefold() for cell in header]
    chosen = []
    for column in columns:
        if isinstance(column, str) and column.casefold() in names:
            chosen.append(names.index(column.casefold()))
        elif str(column).isdecimal() and int(column) < width:
            chosen.append(int(column))
        else:
            choices = f"one of {brief(header)} or " if header else ""
            raise ValueError(
                f"there is no column {brief(column)}. Give {choices}a number from 0 to {width - 1}."
            )
    if len(chosen) != dim or len(set(chosen)) != dim:
        raise ValueError(f"columns must name {dim} different columns; got {brief(columns)}.")
    return chosen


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
                hint = "" if is_short else " Put text that holds a separator in quotes."
                raise ValueError(
                    f"line {line} has {counted(len(cells), 'value')} where the "
                    f"table has {counted(width, 'column')}.{hint}"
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
