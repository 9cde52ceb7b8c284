"""Networks for the distance to the boundary and for formulas, which the paper assumes as given.

A formula becomes a tree of terms: functions of (t, x) on a box that know their range. Each shares
its tolerance out among its operands by interval arithmetic, so the network's error is proven.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._arguments import Floats, as_number, brief
from ..domains import Ball, Box, Domain, Polytope
from ..formulas import Formula, Node
from ..networks import (
    ReluNetwork,
    affine_network,
    compose,
    exp_network,
    linear_combination,
    maximum_network,
    norm_network,
    product_network,
    rectified,
    reduce_in_pairs,
    square_network,
    stack,
)
from ..problems import dimension_of

_DEFAULT_ERROR = 1e-6
# As a fraction of the radius: near enough to rounding to stand for the exact distance.
_ROUNDING_ERROR = 1e-13
# relu(a) − relu(a − b) is min(a, b) if a ≥ 0, and is not positive otherwise.
_POSITIVE_MINIMUM = ReluNetwork([[[1, 0], [1, -1]], [[1, -1]]], [[0, 0], [0]])
MAX_POWER = 64
# Below this fraction of the largest value, rounding could exceed the tolerance.
_FINEST = 1e-13
_MOST_NESTING = 100
_LARGEST_LOGARITHM = 300.0
_SMALLEST_MAGNITUDE = 1e-100


def distance_network(domain: Domain, tolerance: float | None = None) -> ReluNetwork:
    """A 1-Lipschitz network for the distance to the boundary of a convex domain; 0 outside it.

    It is exact for boxes, polytopes, and convex polygons and meshes. With a ball, alone or in an
    intersection, it lies between the distance less `tolerance` and the distance. It is then a
    (1 − tolerance/δ, δ)-distance for every δ > tolerance, of depth O(log d × log(1/tolerance)).

    Parameters
    ----------
    domain : Domain
    tolerance : float, optional
        The default is 1e-6 of a ball's radius.

    Returns
    -------
    ReluNetwork

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> distance_network(Box([0, 0], [2, 1]))([[0.5, 0.25]])
    array([0.25])
    """
    identity = np.eye(dimension_of(domain))
    pieces = domain.convex_pieces()
    if pieces is None:
        raise ValueError(
            f"There is no distance network for {brief(domain)}. The domain must be a box, a ball, "
            "a polytope, a convex polygon or mesh, or an intersection of these."
        )
    error = None if tolerance is None else as_number("tolerance", tolerance, above=0)
    return _least([_gaps(piece, identity, error, _DEFAULT_ERROR) for piece in pieces])


def own_distance_network(domain: Domain, matrix: Floats) -> ReluNetwork:
    """The radius that the domain's own walks take, in the walk coordinates of this matrix."""
    is_isotropic = np.array_equal(matrix, np.eye(domain.dim))
    exact_kinds = (Box, Polytope, Ball) if is_isotropic else (Box, Polytope)
    pieces = domain.convex_pieces()
    if pieces is None or not all(isinstance(piece, exact_kinds) for piece in pieces):
        raise ValueError(
            f"With distance=None, walks in {brief(domain)} take radii that no network matches. "
            "Fit with a ReluNetwork as distance; for a convex domain, distance_network(domain) "
            "from wossurrogate.theory makes one."
        )
    return _least([_gaps(piece, matrix, None, _ROUNDING_ERROR) for piece in pieces])


def _gaps(piece: Domain, matrix: Floats, error: float | None, default: float) -> ReluNetwork:
    """The signed distance to each of a convex shape's faces."""
    if not isinstance(piece, Ball):
        normals, offsets = piece.halfspaces()
        lengths = np.linalg.norm(normals @ matrix, axis=1)
        kept = lengths > 0
        return affine_network(-normals[kept] / lengths[kept, None], offsets[kept] / lengths[kept])
    relative = default if error is None else min(error / piece.radius, 0.5)
    # The norm errs downwards, so the radius shrinks to match.
    return compose(
        affine_network([[-1.0]], [(1 - relative) * piece.radius]),
        norm_network(piece.dim, relative),
        affine_network(np.eye(piece.dim), -piece.center),
    )


def _least(networks: list[ReluNetwork]) -> ReluNetwork:
    gaps = stack(*networks)
    return rectified(compose(reduce_in_pairs(_POSITIVE_MINIMUM, gaps.n_outputs), gaps))


def formula_network(
    formula: str, domain: Domain, tolerance: float, *, max_time: float | None = None
) -> ReluNetwork:
    """A network that is within `tolerance` of a formula on the domain's bounding box.

    Parameters
    ----------
    formula : str
        Built from coordinates, constants, ``+ - *``, division by a constant, whole powers up to
        64, ``min``, ``max``, ``abs`` and ``exp``. A piecewise linear formula is matched exactly.
    domain : Domain
    tolerance : float
        The largest absolute error.
    max_time : float, optional
        If given, the formula may use ``t`` in [0, max_time], and the network takes (t, x).

    Returns
    -------
    ReluNetwork

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> formula_network("x*x", Box([0], [1]), 1e-6)([[0.3]]).round(4)
    array([0.09])
    """
    dim = dimension_of(domain)
    is_timed = max_time is not None
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'x0**2'; got {brief(formula)}.")
    tolerance = as_number("tolerance", tolerance, above=0)
    region = region_of(domain, as_number("max_time", max_time, above=0) if is_timed else 0.0)
    term = term_of("formula", Formula("formula", formula, dim, is_timed), region)
    if not term.is_exact:
        check_attainable(tolerance, term.magnitude)
    network = term.network(tolerance)
    return network if is_timed else compose(network, affine_network(np.eye(dim + 1)[:, 1:]))


def region_of(domain: Domain, max_time: float) -> Floats:
    return np.hstack([[[0.0], [max_time]], domain.bounds])


def check_attainable(tolerance: float, magnitude: float) -> None:
    if not tolerance >= _FINEST * magnitude:
        raise ValueError(
            f"tolerance={tolerance:.3g} is lost in rounding, as values inside the network can "
            f"reach {magnitude:.3g}. Give a tolerance of at least {2 * _FINEST * magnitude:.1g}, "
            "or use smaller data or a weaker drift."
        )


def term_of(name: str, formula: Formula, region: Floats) -> Expression:
    """The term for a formula, or an error that names the first piece with no network."""

    def as_term(value: Expression | float) -> Expression:
        return value if isinstance(value, Expression) else Sum(region, value)

    def rule(node: Node, operands: Sequence[Expression | float]) -> Expression:
        term = _translate(node.name, *map(as_term, operands))
        if term is None:
            raise ValueError(
                f"{name} has no network for {brief(formula.quote(node))}. Networks cover + - *, "
                f"division by a constant, whole powers to {MAX_POWER}, min, max, abs and exp."
            )
        return term

    time, *coordinates = (Sum(region, 0.0, slopes) for slopes in np.eye(region.shape[1]))
    return as_term(formula.fold([*coordinates, time], rule))


def _translate(operation: str, *operands: Expression) -> Expression | None:
    region = operands[0].region
    match operation, operands:
        case "add", (a, b):
            return added(a, b)
        case "subtract", (a, b):
            return added(a, scaled(-1.0, b))
        case "multiply", (a, b):
            return multiplied(a, b)
        case "divide", (a, b) if divisor := constant_of(b):
            return scaled(1 / divisor, a)
        case "power", (a, b):
            return _power(a, b)
        case "absolute", (a,):
            return Absolute(region, a)
        case "exp", (a,):
            return Exponential(region, a)
        case "maximum", _:
            return _maximum(operands)
        case "minimum", _:
            return scaled(-1.0, _maximum([scaled(-1.0, each) for each in operands]))
    return None


def _maximum(terms: Sequence[Expression]) -> Expression:
    """Nested maxima become one, whose depth is the logarithm of their number."""
    flat: list[Expression] = []
    for term in terms:
        if isinstance(term, Sum) and not term.offset and not term.slopes.any():
            term = term.parts[0][1] if [factor for factor, _ in term.parts] == [1] else term
        flat += term.operands if isinstance(term, Maximum) else [term]
    return Maximum(terms[0].region, *flat)


def _power(base: Expression, exponent: Expression) -> Expression | None:
    power = constant_of(exponent)
    number = constant_of(base)
    if power is not None and power == int(power) and 0 <= power <= MAX_POWER:
        return raised(base, int(power))
    if number is not None and number > 0:
        return Exponential(base.region, scaled(math.log(number), exponent))
    return None


class Expression(ABC):
    """A function on `region`, an array of shape (2, 1 + d) whose first column is the time's."""

    def __init__(self, region: Floats, *operands: Expression) -> None:
        self.region = region
        self.operands = operands
        self.nesting: int = 1 + max((operand.nesting for operand in operands), default=0)
        if self.nesting > _MOST_NESTING:
            raise ValueError(
                f"The formula nests more than {_MOST_NESTING} products or functions. Simplify it."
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


class Sum(Expression):
    """offset + slopes · (t, x) + Σ factor × term."""

    def __init__(
        self,
        region: Floats,
        offset: float,
        slopes: Floats | None = None,
        *parts: tuple[float, Expression],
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
        each = tolerance / max(sum(not term.is_exact for term in self.operands), 1)
        factors = [factor for factor, _ in self.parts]
        networks = [term.network(each / abs(factor)) for factor, term in self.parts]
        if self.slopes.any():
            factors = [*factors, 1.0]
            networks = [*networks, affine_network(self.slopes[None])]
        return compose(affine_network([[1]], [self.offset]), linear_combination(networks, factors))


class Product(Expression):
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


class Square(Expression):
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


class Exponential(Expression):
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


class Maximum(Expression):
    def _range(self) -> tuple[float, float]:
        lows, highs = zip(*(term.range for term in self.operands), strict=True)
        return max(lows), max(highs)

    def time_lipschitz(self) -> float:
        return max(term.time_lipschitz() for term in self.operands)

    def network(self, tolerance: float) -> ReluNetwork:
        networks = [term.network(tolerance) for term in self.operands]
        return compose(maximum_network(len(networks)), stack(*networks))


class Absolute(Expression):
    def _range(self) -> tuple[float, float]:
        low, high = self.operands[0].range
        return max(low, -high, 0.0), self.operands[0].magnitude

    def time_lipschitz(self) -> float:
        return self.operands[0].time_lipschitz()

    def network(self, tolerance: float) -> ReluNetwork:
        both_signs = affine_network([[1], [-1]])
        return compose(maximum_network(2), both_signs, self.operands[0].network(tolerance))


class Given(Expression):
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


def constant_of(term: Expression) -> float | None:
    if isinstance(term, Sum) and not term.parts and not term.slopes.any():
        return term.offset
    return None


def scaled(factor: float, term: Expression) -> Sum:
    if not isinstance(term, Sum):
        term = Sum(term.region, 0.0, None, (1.0, term))
    parts = [(factor * inner, part) for inner, part in term.parts if factor * inner != 0]
    return Sum(term.region, factor * term.offset, factor * term.slopes, *parts)


def added(first: Expression, second: Expression) -> Sum:
    a = scaled(1.0, first)
    b = scaled(1.0, second)
    return Sum(a.region, a.offset + b.offset, a.slopes + b.slopes, *a.parts, *b.parts)


def multiplied(first: Expression, second: Expression) -> Expression:
    for factor, other in ((constant_of(first), second), (constant_of(second), first)):
        if factor is not None:
            return scaled(factor, other)
    return Product(first.region, first, second)


def raised(base: Expression, power: int) -> Expression:
    if power < 2:
        return base if power else Sum(base.region, 1.0)
    square = Square(base.region, raised(base, power // 2))
    return multiplied(square, base) if power % 2 else square
