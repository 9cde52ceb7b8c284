"""Solutions of ∂v/∂τ = ½Δv + b·∇v − rv in the whole space, with τ the time left to the horizon.

With z = y − centre, each starts at τ = 0 from a Gaussian times up to three *ramps*,

    exp(rate·z − precision |z|²/2) Π (slope·z − offset)₊ᵐ,

whose slopes are orthogonal. With no ramp this is a heat kernel or an exponential. With one, the
data have a jump (m = 0) or a kink on a plane. A ramp that starts at a wall and lies beyond it gives
the corner at which the wall's data and the terminal data disagree, and further ramps give edges.
For a round wall, the Gaussian is averaged over a sphere about its centre.

The solution is the Gaussian's own, times the mean of each ramp under a normal law: a repeated
integral of erfc. It solves the equation wherever the planes lie, so a misplaced plane is no bias.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from .. import _costs
from .._equation import Equation
from ._kernels import N_POWERS, N_RAMPS, add_terms, sphere_tables

#: The operations for each power of a term's first ramp, at one point.
POWER_COST = 0.4
_RAMP_COST = _costs.EXP + 2.0
_SPHERE_COST = _costs.TABLE + _costs.INVERSE_ROOT


class Terms(NamedTuple):
    """One term in each row. Pickles hold the fields by name.

    Attributes
    ----------
    centres, rates : ndarray of shape (n, d)
    precisions : ndarray of shape (n,)
    radii : ndarray of shape (n,)
        Of the spheres. A term with one has no ramp.
    slopes : ndarray of shape (n, N_RAMPS, d)
        Those that are zero come last, and stand for no ramp.
    offsets, powers : ndarray of shape (n, N_RAMPS)
        The first ramp's power is not used: a term has a coefficient for each.
    onsets : ndarray of shape (n,)
        The τ at which each starts. Above 0, it must start from nothing in all of the domain.
    """

    centres: Floats
    rates: Floats
    precisions: Floats
    radii: Floats
    slopes: Floats
    offsets: Floats
    powers: Integers
    onsets: Floats

    @classmethod
    def smooth(
        cls, centres: Floats, precisions: Floats | float, rates: Floats | float = 0.0
    ) -> Terms:
        n, dim = centres.shape
        return cls(
            np.array(centres, order="C"),
            np.zeros((n, dim)) + rates,
            np.zeros(n) + precisions,
            np.zeros(n),
            np.zeros((n, N_RAMPS, dim)),
            np.zeros((n, N_RAMPS)),
            np.zeros((n, N_RAMPS), np.int64),
            np.zeros(n),
        )

    @classmethod
    def joined(cls, *several: Terms) -> Terms:
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def take(self, rows: Integers | Booleans) -> Terms:
        return Terms._make(field[rows] for field in self)

    def with_ramps(self, normals: Floats, points: Floats) -> Terms:
        """With ramps that rise from these points along orthonormal rows, of shape (n, k, d)."""
        slopes = np.zeros(self.slopes.shape)
        steepness = np.sqrt(np.maximum(self.precisions, 1.0))
        slopes[:, : normals.shape[1]] = steepness[:, None, None] * normals
        offsets = np.einsum("nkd,nd->nk", slopes, points - self.centres)
        return self._replace(slopes=slopes, offsets=offsets)

    @property
    def size(self) -> int:
        return len(self.centres)

    @property
    def n_ramps(self) -> Integers:
        return self.slopes.any(axis=2).sum(axis=1)

    @property
    def costs(self) -> Floats:
        """Each term's operations at one point, without its powers."""
        sums = (3 + self.n_ramps) * _costs.PRODUCT * self.centres.shape[1]
        return _costs.EXP + sums + _RAMP_COST * self.n_ramps + _SPHERE_COST * (self.radii > 0)

    def columns(
        self, equation: Equation, lanes: Floats, used: Booleans, differentiate: bool = False
    ) -> Floats:
        """A row of values for each entry of `used`, of shape (size, N_POWERS), that is true.

        With `differentiate`, the d rows of its gradient in y follow each.
        """
        (owners, powers) = np.nonzero(used)
        each = 1 + differentiate * equation.dim
        rows = each * np.arange(len(owners))
        coefficients = np.eye(N_POWERS)[powers]
        return self.take(owners)._sums(
            equation, lanes, coefficients, rows, each * len(rows), differentiate
        )

    def combination(
        self, equation: Equation, lanes: Floats, coefficients: Floats, differentiate: bool = False
    ) -> Floats:
        """The sum with coefficients of shape (size, N_POWERS), at lanes whose last row is τ.

        It is the result's first row. With `differentiate`, its gradient in y follows.
        """
        rows = np.zeros(self.size, np.int64)
        n_rows = 1 + differentiate * equation.dim
        return self._sums(equation, lanes, coefficients, rows, n_rows, differentiate)

    def _sums(
        self,
        equation: Equation,
        lanes: Floats,
        coefficients: Floats,
        rows: Integers,
        n_rows: int,
        differentiate: bool,
    ) -> Floats:
        out = np.zeros((n_rows, lanes.shape[1]))
        weights = np.eye(N_POWERS)[self.powers]
        weights[:, 0] = coefficients
        # Neighbours with the same precision and onset share their square roots and logarithms.
        order = np.lexsort((self.precisions, self.onsets))
        fields = self.centres, self.rates, self.precisions, self.radii, self.slopes, self.offsets
        add_terms(
            np.ascontiguousarray(lanes),
            equation.drift,
            float(equation.killing),
            (*map(np.ascontiguousarray, fields), self.onsets, self.n_ramps, weights),
            sphere_tables(equation.dim if self.radii.any() else 0),
            order,
            rows,
            differentiate,
            out,
        )
        return out
