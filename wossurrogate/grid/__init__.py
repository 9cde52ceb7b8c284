"""A spline on an adaptive grid, corrected by short walks. All of it is private."""

from ._ladder import Ladder
from ._pair import Pair, WalksPerPoint
from ._rungs import Rung, Tuning
from ._stored import from_state, to_state
from ._surface import UnfitError
