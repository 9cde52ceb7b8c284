"""What is asked: equations, functionals and their data."""

from ._elliptic import EllipticProblem
from ._functional import ExitFunctional

__all__ = [
    "EllipticProblem",
    "ExitFunctional",
]
