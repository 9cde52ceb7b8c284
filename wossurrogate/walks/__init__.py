"""Start points in, weighted samples out. Only walks through materials read f and g."""

from ._interfaces import InterfaceWalker, Payoffs
from ._lanes import Lanes, aligned_rows
from ._loop import FirstStep, Samples, StepLaw, Walks
from ._majorants import BoundTooLowError
from ._open_law import enclosing_sphere
from ._problem import Conormals, WalkProblem, Walls, step_ratio, walk_problem
from ._varying_law import STEPS_IN_A_SAMPLE
from ._walker import Forecast, Scales, Walker, need_of, piece_without_sink
from ._wall_law import WallNeed
