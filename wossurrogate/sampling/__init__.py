"""Random streams and the laws on the unit ball."""

from ._ball import (
    ABSENT,
    FreeBall,
    ScreenedBall,
    discount_by_series,
    discount_by_table,
    discount_free,
    ratio_offset,
    screened_ball,
)
from ._bridges import Bridges, affine
from ._directions import (
    add_tilted_1d,
    add_tilted_2d,
    add_tilted_3d,
    add_tilted_any,
    add_uniform,
    direction_2d,
    direction_3d,
    uniform_directions,
)
from ._elementary import TILE, Grid, Table, circle_point, exp, find_at_most, log, look_up
from ._nets import net_points, to_logistic, to_normals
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
    Stream,
    Words,
    branch,
    branch_words,
    high_uniform,
    low_uniform,
    point_keys,
    quasi_group_sizes,
    uniform_pairs,
)
from ._times import MovingSphere, normalised_gaussians, sample_exit_time, sample_occupation

__all__ = ["sample_exit_time", "sample_occupation"]
