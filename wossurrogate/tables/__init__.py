"""Text to columns, for points and outlines alike."""

from ._table import (
    RING_LABELS,
    PointTable,
    axis_names,
    plain_name,
    read_table,
    refuse_shuffled_columns,
)
from ._text import (
    counted,
    decode,
    lines_of,
    looks_like_number,
    naming,
    read_bytes,
    refuse_foreign,
    to_numbers,
)
