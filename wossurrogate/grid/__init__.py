"""A spline on an adaptive grid, corrected by short walks. All of it is private."""

from ._driven import N_SHIFTS, DrivenEquation, windows_of
from ._equation import Equation
from ._history import Drive, drives_of
from ._ladder import Ladder
from ._pair import Pair, Total, WalksPerPoint
from ._rungs import Rung, Tuning
from ._stored import from_state, to_state
from ._surface import UnfitError
