"""Text to columns, for points and outlines alike."""

from ._layout import RING_LABELS, axis_names, plain_name, refuse_shuffled_columns
from ._numbers import looks_like_number
from ._table import PointTable, read_table
from ._text import decode, lines_of, naming, read_bytes, refuse_foreign
