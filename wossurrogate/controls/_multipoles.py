"""Solutions that decay from one pole: e^{−b·Δ} H(Δ) P_{d+2n}(|Δ|), for H harmonic of degree n."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arguments import Floats, Integers
from . import _costs
from ._family import Family
from ._harmonics import harmonic_part
from ._poles import LOWEST_EXPONENT
from ._polynomials import Polynomial, Program, combination, derivative, from_table
from ._profiles import log_profile, profile_table


@dataclass(frozen=True, eq=False)
class Multipoles(Family):
    """One for each row of `leads`, as in `Harmonics`. The domain is `depth` from the pole."""

    kind = "multipoles"

    leads: Integers
    pole: Floats
    depth: float

    @property
    def size(self) -> int:
        return len(self.leads)

    @property
    def cost(self) -> float:
        return 2 * self.size * _costs.MONOMIAL + len(self._by_degree) * 4 * _costs.TABLE

    def columns(self, lanes: Floats) -> Floats:
        offsets = self._offsets(lanes)
        return Program.of(self._parts)(offsets) * self._radial(offsets, 0)[self._degrees]

    def add_to(self, lanes: Floats, out: Floats) -> None:
        offsets = self._offsets(lanes)
        out[0] += sum(self._program(offsets) * self._radial(offsets, 0))

    def gradient(self, lanes: Floats) -> Floats:
        offsets = self._offsets(lanes)
        dim = len(lanes)
        radial = self._radial(offsets, 0)
        values = self._program(offsets)
        partials = [
            sum(Program.of([derivative(each, axis) for each in self._by_degree])(offsets) * radial)
            for axis in range(dim + 1)
        ]
        outward = 2 * partials.pop() - self.depth**2 * sum(values * self._radial(offsets, 1))
        drift = self.equation.drift[:, None]
        return (np.array(partials) + outward * offsets) / self.depth - drift * sum(values * radial)

    def _offsets(self, lanes: Floats) -> Floats:
        return (lanes - self.pole[:, None]) / self.depth

    def _radial(self, offsets: Floats, shift: int) -> Floats:
        """For each degree n, the factor with P_{d + 2n + 2·shift}. At most 1 with no shift."""
        equation = self.equation
        depth = np.array([self.depth])
        squares = self.depth**2 * sum(offsets**2, np.zeros(1))
        tilt = -self.depth * (sum(equation.drift[:, None] * offsets) + equation.speed)
        exponents = [
            profile_table(dim + 2 * shift, equation.kappa, True)(squares)
            - log_profile(dim, equation.kappa, depth)
            for dim in range(equation.dim, equation.dim + 2 * self._degrees.max() + 1, 2)
        ]
        return np.exp(np.maximum(tilt + np.array(exponents), 2 * LOWEST_EXPONENT))

    @cached_property
    def _parts(self) -> list[Polynomial]:
        return [harmonic_part(lead, self.equation.dim) for lead in from_table(self.leads)]

    @cached_property
    def _degrees(self) -> Integers:
        return (self.leads >= 0).sum(axis=1)

    @cached_property
    def _by_degree(self) -> list[Polynomial]:
        terms = list(zip(self._degrees, self.coefficients.tolist(), self._parts, strict=True))
        return [
            combination((factor, part) for own, factor, part in terms if own == degree)
            for degree in range(self._degrees.max() + 1)
        ]

    @cached_property
    def _program(self) -> Program:
        return Program.of(self._by_degree)
