"""Start points in, weighted samples out. It knows no f or g, and all of it is private."""

from ._bounds import BoundTooLowError
from ._conormals import Conormals
from ._lanes import Lanes
from ._law import FirstStep, Samples, StepLaw
from ._loop import Walks
from ._open_law import enclosing_sphere
from ._problem import WalkProblem, walk_problem
from ._scales import STEPS_IN_A_SAMPLE, Scales
from ._sinks import piece_without_sink
from ._transients import transient_time
from ._walker import Walker, need_of
from ._walls import WallNeed, Walls, step_ratio

reach_for = step_ratio
