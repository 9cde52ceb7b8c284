"""The scikit-learn face: blocks of walks, joblib and statistics."""

from ._base import ProblemEstimator, checked_n_jobs, checked_points, checked_verbose
from ._estimate import Estimate
from ._location import blocks, locate
from ._parallel import Broadcast, run_in_order
from ._solver import Solver
from ._tally import Tally
from ._wos import DEFAULT_N_WALKS, WoSEstimator, boundary_values, label_points, walk_seconds

__all__ = ["Estimate", "WoSEstimator"]
