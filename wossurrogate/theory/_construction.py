"""From a problem and a tolerance to the blueprint of its network: the error budget."""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Floats, as_count, as_number, brief
from ..networks import (
    ReluNetwork,
    affine_network,
    compose,
    product_network,
    rectified,
    square_network,
)
from ..problems import Field, Problem, prepare
from ..walks import walk_problem
from ._hypotheses import Girsanov, boundary_field
from ._input_networks import (
    Exponential,
    Expression,
    Given,
    Sum,
    check_attainable,
    constant_of,
    multiplied,
    own_distance_network,
    region_of,
    term_of,
)
from ._walk_networks import Blueprint, NetworkSize, inputs_read
from ._walks import Draws, PaperSettings, SharedDraws

_DEFAULT_TOLERANCE = 1e-4
_DEFAULT_FRACTIONS = 1e-9, 1e-4
# The clocks' range is a Chernoff bound that fails with probability exp(−50).
_LOG_ODDS = 50.0


class Construction:
    """The network that matches the paper's estimator to within `tolerance`.

    The network walks in the user's coordinates, with radii in walk coordinates.
    """

    def __init__(self, problem: Problem, settings: PaperSettings, tolerance: float | None) -> None:
        n_walks, n_steps, distance, extension = settings
        self._problem = problem
        self._n_walks = n_walks
        self._n_steps = n_steps
        self._matrix = walk_problem(problem).geometry.frame.matrix
        self._time_scale = prepare(problem).operator.time_scale
        girsanov = Girsanov.of(problem)
        dim = problem.domain.dim
        radius_network = self._radius_network(distance)

        half_widths = np.ptp(problem.domain.bounds, axis=0) / 2
        self._radius = float(np.min(half_widths / np.linalg.norm(self._matrix, axis=1)))
        # Bounds on the sum of a walk's random times, and on the sum of its source weights.
        exponent = (n_steps + 2) * math.log(2) + math.log(n_walks * n_steps) + _LOG_ODDS
        self._ticks = 2 * exponent / dim / self._time_scale
        self._visits = n_steps / dim / self._time_scale
        region = region_of(problem.domain, self._radius**2 * self._ticks)
        weight = _exponential(region, -girsanov.low, np.r_[-girsanov.rate, girsanov.tilt])
        boundary = multiplied(weight, _field_term(boundary_field(problem), region))
        source = multiplied(weight, _field_term(problem.data.source, region))
        factor = _exponential(region, girsanov.low, np.r_[0.0, -girsanov.tilt])

        if tolerance is None:
            tolerance = self._default_tolerance()
        self.tolerance = as_number("tolerance", tolerance, above=0)
        self._blueprint = self._budgeted(radius_network, boundary, source, factor)
        if extension == "project" and inputs_read(self._blueprint.boundary).any():
            raise ValueError(
                'extension="project" makes h₀ jump where the nearest boundary point does, and a '
                'network cannot. Fit with extension="given", as the paper does.'
            )

    def size(self) -> NetworkSize:
        return self._blueprint.size(self._n_walks, self._n_steps)

    def build(self, shared: SharedDraws, max_weights: int) -> ReluNetwork:
        self.size()._check(as_count("max_weights", max_weights))
        check_attainable(self.tolerance, self._largest_rounded_value)
        directions, exit_times, times, places = shared.all(self._n_steps)
        scale = self._time_scale
        matrix = self._matrix
        draws = Draws(directions @ matrix, exit_times / scale, times / scale, places @ matrix)
        return self._blueprint.build(draws)

    def _budgeted(
        self, distance: ReluNetwork, boundary: Expression, source: Expression, factor: Expression
    ) -> Blueprint:
        """Give a quarter of w's error each to h₀, h₁, the weighting products and the squares."""
        has_source = constant_of(source) != 0
        has_factor = constant_of(factor) is None
        quarter = self.tolerance / (8 if has_factor else 4)
        area = self._radius**2
        source_size = source.magnitude if has_source else 0.0
        largest = boundary.magnitude + self._visits * area * source_size
        is_exact = boundary.is_exact and not (has_source or has_factor)
        self._largest_rounded_value = 0.0 if is_exact else largest

        # How much w can change for each unit of error in the squared radii.
        clock_effect = boundary.time_lipschitz() + self._visits * area * source.time_lipschitz()
        leverage = self._ticks * clock_effect + self._visits * source_size
        parts = {
            "distance": distance,
            "square": square_network(self._radius, quarter / leverage if leverage else area),
            "boundary": boundary.network(quarter),
        }
        if has_source:
            error = min(quarter / (self._visits * area), source_size)
            to_user_time = affine_network([[1 / self._time_scale]])
            parts["source"] = compose(to_user_time, source.network(error))
            if constant_of(source) is None:
                bounds = area, (source_size + error) / self._time_scale
                parts["weighting"] = product_network(
                    bounds, quarter / self._visits / self._time_scale
                )
        if has_factor:
            # The factor lies in (0, 1], so it does not magnify w's error.
            largest += self.tolerance
            error = min(self.tolerance / (4 * largest), 1.0)
            without_time = affine_network(np.eye(distance.n_inputs + 1)[:, 1:])
            parts["factor"] = compose(factor.network(error), without_time)
            parts["final_product"] = product_network((2.0, largest), self.tolerance / 4)
        return Blueprint(**parts)

    def _radius_network(self, distance: object) -> ReluNetwork:
        if distance is None:
            return own_distance_network(self._problem.domain, self._matrix)
        if not isinstance(distance, ReluNetwork):
            raise ValueError(
                f"distance must be a ReluNetwork or None in a network; got {brief(distance)}. "
                "wossurrogate.theory.distance_network makes one."
            )
        never_negative = distance.weights[-1].min() >= 0 and distance.biases[-1].min() >= 0
        return distance if never_negative and distance.depth > 1 else rectified(distance)

    def _default_tolerance(self) -> float:
        """1e-4, unless that is coarse for small data or out of reach for large ones."""
        problem = self._problem
        rng = np.random.default_rng(0)
        lifetime = self._radius**2 / problem.domain.dim / self._time_scale
        times = lifetime * rng.random(256)
        boundary = problem.data.boundary(*problem.domain.draw_boundary(256, rng), times)
        source = problem.data.source(problem.domain.sample(256, rng), times)
        scale = float(np.abs(boundary).max() + lifetime * np.abs(source).max())
        finest, coarsest = ((scale or 1.0) * fraction for fraction in _DEFAULT_FRACTIONS)
        return min(max(_DEFAULT_TOLERANCE, finest), coarsest)


def _field_term(field: Field, region: Floats) -> Expression:
    if field.constant is not None:
        return Sum(region, field.constant)
    if field.formula is not None:
        return term_of(field.name, field.formula, region)
    if isinstance(field.stored.function, ReluNetwork):
        return Given(region, field.stored.function)
    raise ValueError(
        f"{field.name} is the Python function {field.stored!r}, which cannot become a network. "
        "Give a number, a formula or a ReluNetwork."
    )


def _exponential(region: Floats, offset: float, slopes: Floats) -> Expression:
    return Exponential(region, Sum(region, offset, slopes)) if slopes.any() else Sum(region, 1.0)
