"""A spline on an adaptive grid, corrected by short walks. All of it is private."""

from ._drives import N_SHIFTS, Drive, DrivenEquation, drives_of, windows_of
from ._equation import Equation
from ._facets import UnfitError
from ._ladder import Ladder, from_state, to_state
from ._pair import Pair, Total, WalksPerPoint
from ._rungs import Tuning
