"""Solutions that stay bounded in an open domain, in place of those that grow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arguments import Floats
from ..domains import Domain
from . import _costs
from ._equation import Equation
from ._exponentials import Exponentials
from ._family import Family


@dataclass(frozen=True, eq=False)
class Ramps(Family):
    """k·y for each row k of `normals`: across a slab, with no killing and no drift that way."""

    kind = "ramps"

    normals: Floats

    @property
    def size(self) -> int:
        return len(self.normals)

    @property
    def cost(self) -> float:
        return self.normals.size * _costs.PRODUCT

    def columns(self, lanes: Floats) -> Floats:
        return np.einsum("ki,in->kn", self.normals, lanes)

    def add_to(self, lanes: Floats, out: Floats) -> None:
        for slope, row in zip(self.coefficients @ self.normals, lanes, strict=True):
            out[0] += slope * row

    def gradient(self, lanes: Floats) -> Floats:
        return np.outer(self.coefficients @ self.normals, np.ones(lanes.shape[1]))


@dataclass(frozen=True, eq=False)
class PolePairs(Family):
    """In the plane, log(|y − p| / |y − p₀|) for each pole p but the first."""

    kind = "pole pairs"

    poles: Floats

    @property
    def size(self) -> int:
        return len(self.poles) - 1

    @property
    def cost(self) -> float:
        return len(self.poles) * 4 * _costs.EXP

    def columns(self, lanes: Floats) -> Floats:
        logs = np.log(np.hypot(lanes[0] - self.poles[:, :1], lanes[1] - self.poles[:, 1:]))
        return logs[1:] - logs[0]

    def add_to(self, lanes: Floats, out: Floats) -> None:
        for strength, (x, y) in zip(self._strengths, self.poles, strict=True):
            out[0] += strength / 2 * np.log((lanes[0] - x) ** 2 + (lanes[1] - y) ** 2)

    def gradient(self, lanes: Floats) -> Floats:
        offsets = lanes[None] - self.poles[:, :, None]
        factors = self._strengths[:, None] / (offsets**2).sum(axis=1)
        return np.einsum("pn,pin->in", factors, offsets)

    @property
    def _strengths(self) -> Floats:
        return np.append(-self.coefficients.sum(), self.coefficients)


def bounded_layers(equation: Equation, domain: Domain, can_escape: bool) -> list[Family]:
    """The solutions that vary only across a face, and are 0 wherever walks escape to."""
    is_finite = np.isfinite(domain.whole.bounds)
    normals = equation.face_normals()[is_finite[::-1].ravel()]
    rates = Exponentials.rates_along(equation, normals)
    if not equation.killing:
        rates = np.vstack([rates, np.zeros(equation.dim)])
    rates = np.unique(rates[rates.any(axis=1) | (not can_escape)], axis=0)
    families: list[Family] = []
    if len(rates):
        families.append(Exponentials(equation, rates, equation.support(rates, domain.bounds)))
    across = equation.face_normals()[: equation.dim][is_finite.all(axis=0)]
    across = across[np.abs(across @ equation.drift) <= 1e-15 * equation.speed]
    if len(across) and not equation.killing:
        families.append(Ramps(equation, across))
    return families
