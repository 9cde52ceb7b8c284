"""Functions of (t, x) on a box that know their range, and can become networks of any accuracy.

A term shares its tolerance out among its operands by interval arithmetic, so the error is proven.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._arguments import Floats
from ..networks import (
    ReluNetwork,
    affine_network,
    compose,
    exp_network,
    linear_combination,
    maximum_network,
    product_network,
    square_network,
    stack,
)

MAX_NESTING = 100
_LARGEST_LOGARITHM = 300.0
_SMALLEST_MAGNITUDE = 1e-100


class Term(ABC):
    """A function on `region`, an array of shape (2, 1 + d) whose first column is the time's."""

    def __init__(self, region: Floats, *operands: Term) -> None:
        self.region = region
        self.operands = operands
        self.nesting: int = 1 + max((operand.nesting for operand in operands), default=0)
        if self.nesting > MAX_NESTING:
            raise ValueError(
                f"The formula nests more than {MAX_NESTING} products or functions. Simplify it."
            )

    @cached_property
    def range(self) -> tuple[float, float]:
        """An interval that holds every value."""
        return self._range()

    @property
    def magnitude(self) -> float:
        return max(*map(abs, self.range), _SMALLEST_MAGNITUDE)

    @property
    def is_exact(self) -> bool:
        """Whether its network has no error."""
        return all(operand.is_exact for operand in self.operands)

    @abstractmethod
    def _range(self) -> tuple[float, float]: ...

    @abstractmethod
    def time_lipschitz(self) -> float:
        """A bound on the derivative in t."""

    @abstractmethod
    def network(self, tolerance: float) -> ReluNetwork:
        """A network of (t, x) that is within `tolerance` on the region."""


class Sum(Term):
    """offset + slopes · (t, x) + Σ factor × term."""

    def __init__(
        self,
        region: Floats,
        offset: float,
        slopes: Floats | None = None,
        *parts: tuple[float, Term],
    ) -> None:
        super().__init__(region, *(term for _, term in parts))
        self.offset = offset
        self.parts = parts
        self.slopes = np.zeros(region.shape[1]) if slopes is None else slopes

    def _range(self) -> tuple[float, float]:
        ends = [
            self.region * self.slopes,
            *(np.multiply(f, t.range)[:, None] for f, t in self.parts),
        ]
        low, high = np.sort(np.hstack(ends), axis=0).sum(axis=1) + self.offset
        return float(low), float(high)

    def time_lipschitz(self) -> float:
        return abs(self.slopes[0]) + sum(abs(f) * term.time_lipschitz() for f, term in self.parts)

    def network(self, tolerance: float) -> ReluNetwork:
        if not self.parts:
            return affine_network(self.slopes[None], [self.offset])
        share = tolerance / max(sum(not term.is_exact for term in self.operands), 1)
        factors = [factor for factor, _ in self.parts]
        networks = [term.network(share / abs(factor)) for factor, term in self.parts]
        if self.slopes.any():
            factors = [*factors, 1.0]
            networks = [*networks, affine_network(self.slopes[None])]
        return compose(affine_network([[1]], [self.offset]), linear_combination(networks, factors))


class Product(Term):
    is_exact = False

    def _range(self) -> tuple[float, float]:
        corners = [a * b for a in self.operands[0].range for b in self.operands[1].range]
        return min(corners), max(corners)

    def time_lipschitz(self) -> float:
        a, b = self.operands
        return a.magnitude * b.time_lipschitz() + b.magnitude * a.time_lipschitz()

    def network(self, tolerance: float) -> ReluNetwork:
        a, b = self.operands
        # With errors below the magnitudes, the factors' errors cost at most 3/4 of the tolerance.
        error_a = min(tolerance / (4 * b.magnitude), a.magnitude)
        error_b = min(tolerance / (4 * a.magnitude), b.magnitude)
        own = tolerance if a.is_exact and b.is_exact else tolerance / 4
        product = product_network((a.magnitude + error_a, b.magnitude + error_b), own)
        return compose(product, stack(a.network(error_a), b.network(error_b)))


class Square(Term):
    is_exact = False

    def _range(self) -> tuple[float, float]:
        low, high = self.operands[0].range
        least = max(low, -high, 0.0)
        most = self.operands[0].magnitude
        return least * least, most * most

    def time_lipschitz(self) -> float:
        return 2 * self.operands[0].magnitude * self.operands[0].time_lipschitz()

    def network(self, tolerance: float) -> ReluNetwork:
        (base,) = self.operands
        error = min(tolerance / (6 * base.magnitude), base.magnitude)
        own = tolerance if base.is_exact else tolerance / 2
        return compose(square_network(base.magnitude + error, own), base.network(error))


class Exponential(Term):
    is_exact = False

    def _range(self) -> tuple[float, float]:
        low, high = self.operands[0].range
        if not high <= _LARGEST_LOGARITHM:
            raise ValueError(
                f"An exponent can reach {high:.3g}, which is too large for a network. Use a weaker "
                "drift, or bound the exponent with min."
            )
        return math.exp(low), math.exp(high)

    def time_lipschitz(self) -> float:
        return self.magnitude * self.operands[0].time_lipschitz()

    def network(self, tolerance: float) -> ReluNetwork:
        (exponent,) = self.operands
        # The network is flat above the range, so its slope never exceeds the largest value.
        error = min(tolerance / (2 * self.magnitude), 1.0)
        low, high = exponent.range
        own = tolerance if exponent.is_exact else tolerance / 2
        return compose(exp_network(low - error, high, own), exponent.network(error))


class Maximum(Term):
    def _range(self) -> tuple[float, float]:
        lows, highs = zip(*(term.range for term in self.operands), strict=True)
        return max(lows), max(highs)

    def time_lipschitz(self) -> float:
        return max(term.time_lipschitz() for term in self.operands)

    def network(self, tolerance: float) -> ReluNetwork:
        networks = [term.network(tolerance) for term in self.operands]
        return compose(maximum_network(len(networks)), stack(*networks))


class Absolute(Term):
    def _range(self) -> tuple[float, float]:
        low, high = self.operands[0].range
        return max(low, -high, 0.0), self.operands[0].magnitude

    def time_lipschitz(self) -> float:
        return self.operands[0].time_lipschitz()

    def network(self, tolerance: float) -> ReluNetwork:
        both_signs = affine_network([[1], [-1]])
        return compose(maximum_network(2), both_signs, self.operands[0].network(tolerance))


class Given(Term):
    """A network of x alone."""

    def __init__(self, region: Floats, network: ReluNetwork) -> None:
        super().__init__(region)
        self._network = network

    def _range(self) -> tuple[float, float]:
        ends = self.region[:, 1:]
        for layer, weight in enumerate(self._network.weights):
            ends = np.maximum(ends, 0.0) if layer else ends
            middle = weight @ ends.mean(axis=0) + self._network.biases[layer]
            spread = abs(weight) @ (ends[1] - ends[0]) / 2
            ends = np.stack([middle - spread, middle + spread])
        return float(ends[0, 0]), float(ends[1, 0])

    def time_lipschitz(self) -> float:
        return 0.0

    def network(self, tolerance: float) -> ReluNetwork:
        return compose(self._network, affine_network(np.eye(self.region.shape[1])[1:]))


def constant_of(term: Term) -> float | None:
    if isinstance(term, Sum) and not term.parts and not term.slopes.any():
        return term.offset
    return None


def scaled(factor: float, term: Term) -> Sum:
    if not isinstance(term, Sum):
        term = Sum(term.region, 0.0, None, (1.0, term))
    parts = [(factor * inner, part) for inner, part in term.parts if factor * inner != 0]
    return Sum(term.region, factor * term.offset, factor * term.slopes, *parts)


def added(first: Term, second: Term) -> Sum:
    a = scaled(1.0, first)
    b = scaled(1.0, second)
    return Sum(a.region, a.offset + b.offset, a.slopes + b.slopes, *a.parts, *b.parts)


def multiplied(first: Term, second: Term) -> Term:
    for factor, other in ((constant_of(first), second), (constant_of(second), first)):
        if factor is not None:
            return scaled(factor, other)
    return Product(first.region, first, second)


def raised(base: Term, power: int) -> Term:
    if power < 2:
        return base if power else Sum(base.region, 1.0)
    square = Square(base.region, raised(base, power // 2))
    return multiplied(square, base) if power % 2 else square
