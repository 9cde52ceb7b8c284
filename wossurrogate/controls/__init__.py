"""Functions fitted to a problem's data, as control variates. All of it is private.

`_stages` has the one loop, and `_trefftz`, `_heat` and `_collocation` are its three refiners.
`remainder_of` subtracts the potentials of concentrated sources, which need no fit.
"""

from ._control import Control, Verdict, can_restore, restore_control
from ._fit import fit_control, solve_as_train
from ._remainder import Potential, remainder_of, without_spots
