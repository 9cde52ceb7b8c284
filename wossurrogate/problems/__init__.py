"""What is asked: equations, functionals and their data."""

from ._elliptic import EllipticProblem
from ._functional import ExitFunctional
from ._problem_file import load_problem

__all__ = [
    "EllipticProblem",
    "ExitFunctional",
    "load_problem",
]
