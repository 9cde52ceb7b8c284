"""A file's bytes, its text, the numbers in that as people write them, and errors that name it."""

from __future__ import annotations

import math
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from operator import itemgetter
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from charset_normalizer import from_bytes
from numpy.typing import NDArray

from .._arguments import Floats, Integers, brief

_UNICODE = ("ascii", "utf_8", "utf_16", "utf_32")
# Windows-1252 is what Excel and Notepad write in the West, and Latin-1 takes any other bytes.
# Numbers are the same in every code page.
_WESTERN = ("cp1252", "latin_1")
_BINARY_KINDS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"\x93NUMPY": "a NumPy array; write it with numpy.savetxt",
    b"version https://git-lfs": "a Git LFS pointer; fetch the real file with `git lfs pull`",
}
_CODE_FENCE = re.compile(r"\A\s*```.*|^```\s*\Z", re.MULTILINE)


@contextmanager
def naming(label: str | os.PathLike[str]) -> Iterator[None]:
    """Put a file's name, or a place in it, before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None


def counted(count: int, noun: str) -> str:
    """For a message: "1 hole" or "2 holes"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def read_bytes(path: Path) -> bytes:
    """The content of an ordinary file."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such file.")
    if path.is_dir():
        raise IsADirectoryError(f"{path}: this is a folder. Give a file.")
    if not path.is_file():
        raise OSError(f"{path}: this is a device or a pipe. Give an ordinary file.")
    return path.read_bytes()


def refuse_foreign(data: bytes) -> None:
    """Refuse an empty file, and kinds of file that no reader here takes."""
    if not data or data.isspace():
        raise ValueError("the file is empty.")
    for signature, kind in _BINARY_KINDS.items():
        if data.startswith(signature):
            raise ValueError(f"the file is {kind}.")


def decode(data: bytes, code_pages: tuple[str, ...] = _WESTERN) -> str:
    """The text of a file, with plain line feeds. Lines keep their numbers."""
    refuse_foreign(data)
    text = str(from_bytes(data, cp_isolation=[*_UNICODE, *code_pages], threshold=1e9).best() or "")
    # Padding, DOS's end-of-file mark, and the byte-order marks of files that were joined.
    for invisible in "\x00\x1a\ufeff\u200b":
        text = text.replace(invisible, "")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "```" in text[:4096]:
        text = _CODE_FENCE.sub(lambda fence: "\n" * fence[0].count("\n"), text)
    if not text or text.isspace():
        raise ValueError("the file is empty.")
    return text


def lines_of(text: str) -> Iterator[str]:
    """Each line with its line feed, without holding them all at once."""
    return map(itemgetter(0), re.finditer(r".*\n|.+", text))


# Numbers as they are written in tables: decimal points or commas, with or without thousands.

Texts: TypeAlias = NDArray[Any]

_MINUS_SIGNS = str.maketrans("−–", "--")
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+|\d*,\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<mark>[,. '’])\d{3}((?P=mark)\d{3})*)"
    r"((?!(?P=mark))[.,](?P<fraction>\d+))?"
)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLACEHOLDER = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|-+|\?|#[a-z/0]+[!?]?", re.I)


def looks_like_number(cell: str) -> bool:
    """Whether the cell is a number under some convention."""
    return _parse(_normalised(cell))[0] is not None


def is_placeholder(cell: str) -> bool:
    """Whether the cell stands for a missing number, as NaN and #N/A do."""
    return _PLACEHOLDER.fullmatch(cell) is not None


def to_numbers(cells: Texts, lines: Integers, names: list[str], *, semicolons: bool) -> Floats:
    """Cells of shape (n, d) as finite numbers; `lines` and `names` place them in messages."""
    with suppress(ValueError):
        values = _in_one_convention(cells, semicolons)
        if np.isfinite(values).all():
            return values

    def place(index: int) -> str:
        row, column = divmod(index, len(names))
        return f"line {lines[row]}, column {names[column]}"

    values = np.empty(cells.size)
    certain_marks: set[str] = set()
    doubtful: dict[str, int] = {}  # For each mark, the first cell like 1,234.
    for index, cell in enumerate(cells.flat):
        text = _normalised(cell)
        value, mark = _parse(text)
        if value is None or not math.isfinite(value):
            found = f"{brief(cell)} is not a finite number" if cell else "the value is missing"
            raise ValueError(f"{place(index)}: {found}. Correct it or delete the row.")
        values[index] = value
        if _EITHER_WAY.fullmatch(text):
            doubtful.setdefault(mark, index)
        elif mark:
            certain_marks.add(mark)
    if not certain_marks:
        certain_marks = {"," if semicolons and "," in doubtful else "."}
    for mark, index in doubtful.items():
        if certain_marks != {mark}:
            cell = cells.flat[index]
            raise ValueError(
                f"{place(index)}: {cell!r} could be {cell.replace(mark, '.')} or "
                f"{cell.replace(mark, '')}. Use decimal points and no thousands separators."
            )
    return values.reshape(cells.shape)


def _in_one_convention(cells: Texts, semicolons: bool) -> Floats:
    """The quick way, for a table with only decimal points or only decimal commas."""
    if (np.strings.find(cells, "_") >= 0).any():
        raise ValueError("Python reads 1_2 as 12.")
    with_comma = np.strings.find(cells, ",") >= 0
    if with_comma.any() and (np.strings.find(cells, ".") < 0).all():
        unsure = (_EITHER_WAY.fullmatch(cell) for cell in cells[with_comma])
        if semicolons or not all(unsure):
            cells = np.strings.replace(cells, ",", ".")
    with np.errstate(over="ignore"):
        return cells.astype(np.float64)


def _normalised(cell: str) -> str:
    if cell.isascii():
        return cell
    if any(unicodedata.category(character) == "No" for character in cell):
        return ""  # Normalising would turn 10² into 102.
    return unicodedata.normalize("NFKC", cell).translate(_MINUS_SIGNS)


def _parse(text: str) -> tuple[float | None, str]:
    """The value, taking a lone comma or point as the decimal mark, and that mark."""
    if _PLAIN.fullmatch(text):
        mark = "," if "," in text else "." if "." in text else ""
        return float(text.replace(",", ".").lower().replace("d", "e")), mark
    if grouped := _GROUPED.fullmatch(text):
        whole = grouped["whole"].replace(grouped["mark"], "")
        mark = text[grouped.end("whole") :][:1] or {",": ".", ".": ","}.get(grouped["mark"], "")
        return float(f"{whole}.{grouped['fraction'] or 0}"), mark
    return None, ""
