"""What is asked: equations, functionals and their data."""

from ._elliptic import EllipticProblem
from ._field import Field
from ._formula import Formula, coordinate_names
from ._functional import ExitFunctional
from ._intervals import Interval
from ._problem import Problem, data_of, dimension_of
from ._problem_file import load_problem

__all__ = [
    "EllipticProblem",
    "ExitFunctional",
    "load_problem",
]
