"""The scikit-learn face: blocks of walks, joblib and statistics."""

from ._base import ProblemEstimator, check_rows, checked_points, interruptible, refuse_scaled_rows
from ._exits import Exits
from ._extrema import Extremum, peak_mesh
from ._family import groups_of, rows_in_family
from ._method import (
    DEFAULT_N_WALKS,
    Estimate,
    checked_n_jobs,
    checked_n_walks,
    checked_verbose,
)
from ._parallel import Broadcast, map_in_parallel, run_in_order, worker_count
from ._points import are_in, blocks, boundary_values, locate, on_point_sources
from ._solver import Solver, Tally
from ._warnings import each_warning_once, warn_user
from ._wos import Smooth, WoSEstimator, label_points, smooth_solution, surface_mesh, walk_seconds

__all__ = ["Estimate", "Exits", "Extremum", "WoSEstimator"]
