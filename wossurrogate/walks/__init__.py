"""Start points in, weighted samples out. Only walks through materials read f and g."""

from ._interfaces import InterfaceWalker, Payoffs
from ._lanes import Lanes, aligned_rows
from ._law import FirstStep, Samples, StepLaw
from ._loop import Walks
from ._majorants import BoundTooLowError
from ._open_law import enclosing_sphere
from ._problem import WalkProblem, walk_problem
from ._scales import STEPS_IN_A_SAMPLE, Scales
from ._walker import Forecast, Walker, need_of, piece_without_sink
from ._wall_law import WallNeed
from ._walls import Conormals, Walls, step_ratio
