"""A file's bytes, its text in any usual encoding, and errors that name it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path

from charset_normalizer import from_bytes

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
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")
_CODE_FENCE = re.compile(r"\A\s*```.*|^```\s*\Z", re.MULTILINE)


@contextmanager
def naming(label: str | os.PathLike[str]) -> Iterator[None]:
    """Put a file's name, or a place in it, before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None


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
    start = text[:4096]
    if len(_CONTROL_CHARACTER.findall(start)) > 4 + len(start) // 16:
        raise ValueError("the file holds binary data where text was expected.")
    if "```" in start:
        text = _CODE_FENCE.sub(lambda fence: "\n" * fence[0].count("\n"), text)
    if not text or text.isspace():
        raise ValueError("the file is empty.")
    return text


def lines_of(text: str) -> Iterator[str]:
    """Each line with its line feed, without holding them all at once."""
    return map(itemgetter(0), re.finditer(r".*\n|.+", text))
