"""The scikit-learn face: blocks of walks, joblib and statistics."""

from ._base import ProblemEstimator, checked_n_jobs, checked_points, checked_verbose
from ._estimate import Estimate
from ._location import blocks, locate
from ._parallel import Interruption, Shipment, run_in_order
from ._scales import Scales
from ._solver import Solver
from ._tally import Tally
from ._wos import WoSEstimator, boundary_values

__all__ = ["Estimate", "WoSEstimator"]
