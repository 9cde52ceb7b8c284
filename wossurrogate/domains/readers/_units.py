"""Units of length, and the options that turn a file's coordinates into the domain's."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._arguments import as_number, brief
from ._elements import folded

# Each unit's name, its length in metres, and its other spellings.
_UNITS = {
    "nm": (1e-9, "nanometre nanometer"),
    "um": (1e-6, "micrometre micrometer micron μm"),
    "mm": (1e-3, "millimetre millimeter"),
    "cm": (1e-2, "centimetre centimeter"),
    "dm": (1e-1, "decimetre decimeter"),
    "m": (1.0, "metre meter"),
    "km": (1e3, "kilometre kilometer"),
    "mil": (2.54e-5, "thou"),
    "in": (0.0254, "inch inches"),
    "ft": (0.3048, "foot feet"),
    "yd": (0.9144, "yard"),
    "mi": (1609.344, "mile"),
}
_METRES = {word: size for name, (size, words) in _UNITS.items() for word in (name, *words.split())}


# As a fraction of a shape's size: what six printed digits or single precision can leave.
ROUNDING = 1e-6


class Tolerance(NamedTuple):
    """How far facets may be from curves, as fractions of the diagonal: by default, and at least."""

    usual: float
    least: float


SOLID_TOLERANCE = Tolerance(1e-4, 1e-6)
OUTLINE_TOLERANCE = Tolerance(1e-5, 1e-10)


def metres_in(unit: str) -> float | None:
    """The length of a unit, or None if the word is not known."""
    word = folded(unit)
    return _METRES.get(word) or (_METRES.get(word.removesuffix("s")) if len(word) > 3 else None)


def unit_name(metres: float) -> str:
    names = (name for name, row in _UNITS.items() if math.isclose(row[0], metres, rel_tol=1e-6))
    return next(names, f"{metres:.6g} m")


class Sizing(NamedTuple):
    """The unit that is asked for, in metres; a further scale; and the tolerance for curves."""

    metres: float | None
    scale: float
    tolerance: float | None

    @classmethod
    def checked(cls, unit: str | None, scale: float, tolerance: float | None) -> Sizing:
        metres = metres_in(unit) if isinstance(unit, str) else None
        if unit is not None and metres is None:
            raise ValueError(f"unit must be one of {', '.join(_UNITS)}; got {brief(unit)}.")
        if tolerance is not None:
            tolerance = as_number("tolerance", tolerance, above=0)
        return cls(metres, as_number("scale", scale, above=0), tolerance)

    def factor(self, stated: float | None) -> float:
        """What multiplies the coordinates of a file whose unit is `stated` metres."""
        if self.metres is None:
            return self.scale
        if stated is None:
            raise ValueError(
                f"the file states no unit, so it cannot be converted to {unit_name(self.metres)}. "
                "Give scale= instead, such as scale=0.001 from millimetres to metres."
            )
        return self.scale * float(f"{stated / self.metres:.15g}")

    def chord_error(self, stated: float | None, size: float, fractions: Tolerance) -> float:
        """The tolerance in the file's unit, for a shape whose diagonal is `size`."""
        usual, least = fractions
        if self.tolerance is None:
            return usual * size
        smallest = least * size * self.factor(stated)
        if self.tolerance < smallest:
            raise ValueError(
                f"tolerance={self.tolerance:g} would cut the curves into too many pieces. Give "
                f"{1.1 * smallest:.2g} or more, which is {least:g} of the shape's size."
            )
        return self.tolerance / self.factor(stated)
