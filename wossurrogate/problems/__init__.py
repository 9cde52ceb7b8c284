"""What is asked: equations, functionals and their data."""

from ._boundary import BoundaryValues
from ._concentrated import ConcentratedSource, GaussianSource, PointSource, RegionSource, volume_of
from ._discontinuities import refuse_jumps
from ._elliptic import EllipticProblem
from ._family import ProblemFamily, n_columns_of, problem_at
from ._far_field import FarField
from ._features import Features
from ._field import Field
from ._functional import ExitFunctional
from ._operator import Operator
from ._peaks import Peak
from ._prepared import (
    PreparedProblem,
    check_far_data,
    data_reach,
    prepare,
    steady_problem,
    windowed,
    with_data,
)
from ._problem import Problem, dimension_of
from ._problem_file import load_problem
from ._source import with_densities
from ._unusual import unusual_points
from ._varying import VaryingCoefficients
from ._walls import Neumann, Robin, no_unique_solution

__all__ = [
    "EllipticProblem",
    "ExitFunctional",
    "GaussianSource",
    "Neumann",
    "PointSource",
    "ProblemFamily",
    "RegionSource",
    "Robin",
    "load_problem",
]
