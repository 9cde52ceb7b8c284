"""Seeded random problems like those that users bring, with NGSolve as reference and as peer.

`draw(kind, seed)` gives a `Case`, and needs no NGSolve. `case.problem` is the problem as a user
would pose it, `case.points` are 10,000 points in it, and `elements.reference(case)` has the true
values. A new kind is one function: in `kinds.py` if it is steady and of one material, and else in
`composites.py`.
"""

import zlib

import numpy as np

from .case import Case
from .composites import COMPOSITE_KINDS
from .kinds import KINDS, loaded

__all__ = ["ALL_KINDS", "KINDS", "Case", "draw"]

ALL_KINDS = (*KINDS, *COMPOSITE_KINDS)


def draw(kind: str, seed: int) -> Case:
    """The case of this kind and seed."""
    if kind not in ALL_KINDS:
        raise ValueError(f"kind must be one of {', '.join(ALL_KINDS)}; got {kind!r}.")
    rng = np.random.default_rng([zlib.crc32(kind.encode()), seed])
    if kind in KINDS:
        return loaded(rng, kind, seed, KINDS[kind](rng))
    return COMPOSITE_KINDS[kind](rng, kind, seed)
