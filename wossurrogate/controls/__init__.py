"""Exact solutions fitted to a problem's data, as control variates. All of it is private."""

from ._control import Control
from ._fit import fit_control

__all__ = ["Control", "fit_control"]
