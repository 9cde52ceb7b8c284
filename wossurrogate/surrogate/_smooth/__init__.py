"""Models that second-order methods fit well, and that compile into a sparse ReLU network."""

from ._equation import Equation
from ._least_squares import Descent, Model, predictor
from ._pool import Pool, Rows
from ._ridges import MOST_QUADRATIC_COLUMNS, QuadraticModel, RidgeModel
from ._tanh import TanhModel
