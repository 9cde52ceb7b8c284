"""Tables held as one array for each column."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Record:
    """The base of frozen dataclasses whose fields all have one entry for each row.

    A field is an array, another record, or None for a column that the table lacks.
    """

    def __len__(self) -> int:
        return len(next(self._columns()))

    def take(self, rows: Any) -> Self:
        """The rows that an index array, a mask or a slice selects."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)
        return type(self)(*(_take(column, rows) for column in self._columns()))

    def replace(self, **columns: Any) -> Self:
        """A copy with other values in the named columns."""
        return replace(self, **columns)

    @classmethod
    def joined(cls, *records: Self) -> Self:
        """The rows of all the records, in order."""
        columns = zip(*(record._columns() for record in records), strict=True)
        return cls(*map(_join, columns))

    def _columns(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self.__dataclass_fields__)


def _take(column: Any, rows: Any) -> Any:
    if isinstance(column, Record):
        return column.take(rows)
    if column is None:
        return None
    # On rows of several numbers, `take` is some times quicker than an index.
    return column.take(rows, axis=0) if isinstance(rows, np.ndarray) else column[rows]


def _join(pieces: tuple[Any, ...]) -> Any:
    if isinstance(pieces[0], Record):
        return pieces[0].joined(*pieces)
    return None if pieces[0] is None else np.concatenate(pieces)
