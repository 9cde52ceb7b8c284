"""What is asked: equations, functionals and their data."""

from ._data import BoundaryValues, Field, Neumann, Robin, no_unique_solution
from ._family import ProblemFamily, n_columns_of, problem_at
from ._far_field import FarField
from ._features import Features
from ._materials import Material, MaterialData, Materials
from ._peaks import Peak
from ._prepared import (
    Operator,
    PreparedProblem,
    prepare,
)
from ._problem import (
    EllipticProblem,
    ExitFunctional,
    Problem,
    Transient,
    TransientProblem,
    dimension_of,
    refuse_materials_and_time,
)
from ._problem_file import load_problem
from ._sources import (
    ConcentratedSource,
    GaussianSource,
    PointSource,
    RegionSource,
    volume_of,
    with_densities,
)
from ._varying import VaryingCoefficients, refuse_jumps

__all__ = [
    "EllipticProblem",
    "ExitFunctional",
    "GaussianSource",
    "Material",
    "Neumann",
    "PointSource",
    "ProblemFamily",
    "RegionSource",
    "Robin",
    "TransientProblem",
    "load_problem",
]
