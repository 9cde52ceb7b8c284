"""Random streams and the laws on the unit ball."""

from ._ball import (
    ABSENT,
    FreeBall,
    ScreenedBall,
    discount_by_series,
    discount_by_table,
    discount_free,
    screened_ball,
)
from ._bessel import ratio_offset
from ._directions import add_uniform, direction_2d, direction_3d, uniform_directions
from ._elementary import circle_point, exp, log, polynomial
from ._moving_sphere import MovingSphere
from ._selection import TILE, find_at_most
from ._stream import (
    ACCEPTANCE,
    FAR_DIRECTION,
    FAR_RETURN,
    FAR_TIME,
    FIRST_REFLECTION,
    LENGTHS,
    RETRY,
    SOURCE,
    VARYING,
    Words,
    branch,
    branch_words,
    high_uniform,
    low_uniform,
    point_keys,
    uniform_pairs,
)
from ._tables import Grid, Table, look_up
from ._tilted import add_tilted_1d, add_tilted_2d, add_tilted_3d, add_tilted_any
from ._times import normalised_gaussians, sample_exit_time, sample_occupation
from ._walk_streams import Stream, quasi_group_sizes

__all__ = ["sample_exit_time", "sample_occupation"]
