"""Networks trained on walks: labelling, training and the error report."""

from ._dataset import make_dataset
from ._regressor import SurrogateRegressor
from ._report import ErrorReport

__all__ = ["ErrorReport", "SurrogateRegressor", "make_dataset"]
