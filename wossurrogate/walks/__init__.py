"""The engine: start points in, weighted samples out. All of it is private."""

from ._lanes import Lanes
from ._law import FirstStep, Samples, SourceNeed, StepLaw
from ._loop import Walks
from ._problem import WalkProblem, walk_problem
from ._sphere_law import SphereLaw
from ._timed_law import TimedLaw
