"""Networks fitted to walks. `_methods` chooses the learners, and `_fit` has the loop."""

from ._datasets import make_dataset
from ._modes import ModalSum
from ._regressor import SurrogateRegressor
from ._report import ErrorReport

__all__ = ["ErrorReport", "SurrogateRegressor", "make_dataset"]
