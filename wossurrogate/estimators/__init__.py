"""The scikit-learn face: blocks of walks, joblib and statistics."""

from ._base import ProblemEstimator, check_rows, checked_n_jobs, checked_points, checked_verbose
from ._estimate import Estimate
from ._family import groups_of, map_in_parallel, rows_in_family
from ._location import blocks, locate
from ._parallel import Broadcast, run_in_order, worker_count
from ._potential import on_point_sources
from ._repeated_warnings import each_warning_once
from ._solver import Solver
from ._tally import Tally
from ._wos import (
    DEFAULT_N_WALKS,
    WoSEstimator,
    boundary_values,
    data_peaks,
    label_points,
    walk_seconds,
)

__all__ = ["Estimate", "WoSEstimator"]
