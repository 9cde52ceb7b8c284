"""The walk, clock and Monte Carlo networks of the paper's lemmas, for draws that you supply."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, as_count, as_floats, as_number, brief
from ..networks import ReluNetwork, affine_network, product_network, square_network
from ._blueprint import MAX_WEIGHTS, Blueprint, inputs_read
from ._circuit import Circuit
from ._draws import Draws


def walk_network(distance: ReluNetwork, directions: ArrayLike) -> ReluNetwork:
    """The exact network for the position after k steps of x ↦ x + distance(x) × direction.

    Its depth is k (L(distance) − 1) + 1, and its width at most 2d + W(distance).

    Parameters
    ----------
    distance : ReluNetwork
        From d inputs to one output, with at least one hidden layer.
    directions : array-like of shape (k, d)

    References
    ----------
    K. Kleinberg and T. Kruse, *Walk-on-Spheres Monte Carlo and deep neural network approximations
    of elliptic PDEs with drift and killing*.

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> from wossurrogate.theory import distance_network
    >>> distance = distance_network(Box([0], [1]))
    >>> walk_network(distance, [[1.0], [-1.0]])([[0.375]]).ravel()  # To 0.75, then back by 0.25.
    array([0.5])
    """
    dim = _dimension_of(distance)
    circuit = Circuit(dim)
    position = circuit.input(1)
    for direction in _with_shape("directions", directions, ("k", dim)):
        position = circuit.add(position, circuit.apply(distance, position).times(direction[None]))
    circuit.finish(position)
    return circuit.assemble()


def clock_network(
    distance: ReluNetwork,
    directions: ArrayLike,
    exit_times: ArrayLike,
    *,
    diameter: float,
    tolerance: float,
) -> ReluNetwork:
    """A network for the walk's clock Σ radius² × exit time, within tolerance × Σ exit_times.

    Parameters
    ----------
    distance : ReluNetwork
        As in `walk_network`, and between 0 and the distance to the boundary on the domain.
    directions : array-like of shape (k, d)
        Unit vectors.
    exit_times : array-like of shape (k,)
    diameter : float
        A bound on the domain's diameter.
    tolerance : float
        The error allowed in each squared radius.

    References
    ----------
    K. Kleinberg and T. Kruse, *Walk-on-Spheres Monte Carlo and deep neural network approximations
    of elliptic PDEs with drift and killing*.

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> from wossurrogate.theory import distance_network
    >>> distance = distance_network(Box([0], [1]))
    >>> clock = clock_network(distance, [[1.0], [-1.0]], [1, 1], diameter=1, tolerance=1e-6)
    >>> clock([[0.375]]).ravel().round(4)  # 0.375² + 0.25²
    array([0.2031])
    """
    dim = _dimension_of(distance)
    steps = _with_shape("directions", directions, ("k", dim))
    times = _with_shape("exit_times", exit_times, (len(steps),))
    draws = Draws(steps[None], times[None], np.zeros_like(times)[None], np.zeros_like(steps)[None])
    read_clock = affine_network(np.eye(1, dim + 1))
    return monte_carlo_network(distance, draws, read_clock, diameter=diameter, tolerance=tolerance)


def monte_carlo_network(
    distance: ReluNetwork,
    draws: Draws,
    boundary: ReluNetwork,
    source: ReluNetwork | None = None,
    *,
    diameter: float,
    tolerance: float,
    source_bound: float | None = None,
    max_weights: int = MAX_WEIGHTS,
) -> ReluNetwork:
    """The paper's estimator for fixed draws, as one network with sparse layers.

    With γ = `tolerance` and S the mean over the walks of Σ ρ, its error is at most γ L S if there
    is no source, where L is `boundary`'s Lipschitz constant in time. A source with the constant
    L′ adds at most γ (M/d) (1 + source_bound + L′ diameter² (S + mean V)/4).

    Parameters
    ----------
    distance : ReluNetwork
        As in `clock_network`.
    draws : Draws
        Such as `ModifiedWoSEstimator.draws` returns.
    boundary, source : ReluNetwork
        h₀ and h₁, which take (t, x) and have one output.
    diameter : float
        A bound on the domain's diameter.
    tolerance : float
        The error allowed in each product.
    source_bound : float, optional
        A bound on |h₁|, needed if it is not constant.
    max_weights : int, default=10**8
        A larger network is refused before it is built.

    References
    ----------
    K. Kleinberg and T. Kruse, *Walk-on-Spheres Monte Carlo and deep neural network approximations
    of elliptic PDEs with drift and killing*.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, ModifiedWoSEstimator
    >>> from wossurrogate.domains import Box
    >>> from wossurrogate.networks import affine_network
    >>> from wossurrogate.theory import distance_network
    >>> problem = EllipticProblem(Box([0], [1]), boundary="x")
    >>> estimator = ModifiedWoSEstimator(n_walks=8, n_steps=3, extension="given").fit(problem)
    >>> parts = distance_network(problem.domain), estimator.draws()
    >>> boundary = affine_network(np.array([[0.0, 1.0]]))  # h₀(t, x) = x
    >>> network = monte_carlo_network(*parts, boundary, diameter=1, tolerance=1e-6)
    >>> np.allclose(network([[0.3]]), estimator.predict([[0.3]]))
    True
    """
    dim = _dimension_of(distance)
    draws = _checked_draws(draws, dim)
    radius = as_number("diameter", diameter, above=0) / 2
    check_scalar_network("boundary", boundary, dim + 1)
    weighting = None
    if source is not None and len(inputs_read(check_scalar_network("source", source, dim + 1))):
        bounds = radius**2, as_number("source_bound", source_bound, above=0)
        weighting = product_network(bounds, tolerance)
    blueprint = Blueprint(distance, square_network(radius, tolerance), boundary, source, weighting)
    blueprint.size(*draws.exit_times.shape)._check(as_count("max_weights", max_weights))
    return blueprint.build(draws)


def check_scalar_network(name: str, network: Any, n_inputs: int) -> ReluNetwork:
    if not isinstance(network, ReluNetwork):
        raise TypeError(f"{name} must be a ReluNetwork; got {brief(network)}.")
    if (network.n_inputs, network.n_outputs) != (n_inputs, 1):
        raise ValueError(f"{name} must have {n_inputs} input(s) and one output; got {network}.")
    return network


def _dimension_of(distance: Any) -> int:
    check_scalar_network("distance", distance, getattr(distance, "n_inputs", 0))
    if distance.depth < 2:
        raise ValueError(
            f"distance must have a hidden layer, as the lemmas assume; got {distance}."
        )
    return int(distance.n_inputs)


def _with_shape(name: str, value: Any, shape: tuple[int | str, ...]) -> Floats:
    """An array of this shape, in which a letter stands for any length."""
    array = as_floats(name, value)
    lengths = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(a != b for a, b in lengths if not isinstance(a, str)):
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape ({wanted}); got shape {array.shape}.")
    return array


def _checked_draws(draws: Any, dim: int) -> Draws:
    if not isinstance(draws, Draws):
        raise TypeError(f"draws must be a Draws tuple; got {brief(draws)}.")
    full = _with_shape("directions", draws.directions, ("n", "M", dim)).shape
    shapes = full, full[:2], full[:2], full
    checked = Draws(*map(_with_shape, Draws._fields, draws, shapes))
    if not full[0]:
        raise ValueError("directions holds no walk. Give at least one.")
    if not np.allclose(np.linalg.norm(checked.directions, axis=2), 1.0):
        raise ValueError("directions must be unit vectors, as the lemmas assume. Normalise them.")
    if (np.linalg.norm(checked.occupation_places, axis=2) > 1 + 1e-12).any():
        raise ValueError("occupation_places must lie in the unit ball, as the lemmas assume.")
    if (checked.exit_times < 0).any() or (checked.occupation_times < 0).any():
        raise ValueError("exit_times and occupation_times must not be negative.")
    return checked
