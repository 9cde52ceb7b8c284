"""The scikit-learn face: blocks of walks, joblib and statistics."""

from ._estimate import Estimate
from ._wos import WoSEstimator

__all__ = ["Estimate", "WoSEstimator"]
