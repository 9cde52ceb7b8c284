"""Seeded random problems like those that users bring, with NGSolve as reference and as peer.

`draw(kind, seed)` gives a `Case`, and needs no NGSolve. `case.problem` is the problem as a user
would pose it, `case.points` are 10,000 points in it, and `elements.reference(case)` has the true
values. A new kind is one function in `kinds.py`.
"""

from .case import Case
from .kinds import KINDS, draw

__all__ = ["KINDS", "Case", "draw"]
