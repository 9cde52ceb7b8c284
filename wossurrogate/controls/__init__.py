"""Exact solutions fitted to a problem's data, as control variates. All of it is private."""

from ._control import Control
from ._kinds import can_restore, fit_control, restore_control
from ._potentials._potential import Potential
from ._remainder import remainder_of
from ._variate import ControlVariate

__all__ = ["Control", "ControlVariate", "fit_control", "restore_control"]
