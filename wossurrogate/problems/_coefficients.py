"""Checks on the coefficients of an equation."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import Floats, as_floats, as_number, brief, frozen
from ..domains import Domain
from ._varying import Diffusivity, Drift, Killing, VaryingCoefficients, is_field, tensor_refusal

MAX_CONDITION = 1e12
# Negative killing may raise a path's weight by up to e to this power.
MAX_GROWTH = 100.0
# A problem does not remember in which form it was given, so messages name both.
DRIFT = "drift (velocity)"
KILLING = "killing (reaction)"


def as_coefficients(
    domain: Domain, drift: Any, killing: Any, scale: Any, horizon: float | None
) -> tuple[dict[str, Any], VaryingCoefficients | None]:
    """The problem's attributes, with numbers for whatever is constant, and any that vary."""
    k = Diffusivity(scale, domain)
    if k.constant not in (None, 1):
        raise ValueError(
            f"diffusion_scale must be a field that varies; got {brief(scale)}. Put a constant "
            "factor into sigma or covariance."
        )
    r = Killing(KILLING, killing if is_field(killing) else as_killing(killing, horizon), domain.dim)
    if r.constant is not None:
        killing = as_killing(r.constant, horizon)
    b = Drift(DRIFT, drift if is_field(drift) else as_vector("drift", drift, domain.dim), domain)
    if b.constant is not None:
        drift = frozen(np.array(b.constant))
    elif not callable(drift):
        drift = (drift,) if isinstance(drift, str) else tuple(drift)
    attributes = {"drift": drift, "killing": killing, "diffusion_scale": 1 if k.constant else scale}
    if k.constant == 1 and b.constant is not None and r.constant is not None:
        return attributes, None
    if domain.is_open:
        raise ValueError(
            f"In an unbounded domain, such as {domain!r}, the coefficients must be constant. Cut "
            "the domain off where u is known."
        )
    return attributes, VaryingCoefficients(
        None if k.constant == 1 else k,
        b if b.constant is None or any(b.constant) else None,
        None if r.constant == 0 else r,
    )


def as_killing(value: Any, horizon: float | None) -> float:
    """A constant rate, which a horizon allows to be negative."""
    rate = as_number("killing", value)
    if rate < 0 and horizon is None:
        raise ValueError(
            f"killing must be at least 0; got {rate:g}. Below 0 the solution may be infinite, so "
            "it needs an ExitFunctional with a horizon."
        )
    if -rate * (horizon or 0.0) > MAX_GROWTH:
        raise ValueError(
            f"killing={rate:g} with horizon={horizon:g} makes values grow by a factor of "
            f"exp({-rate * (horizon or 0.0):.3g}); the limit is exp({MAX_GROWTH:g}). Check that "
            "both use the same unit of time."
        )
    return rate


def as_vector(name: str, value: Any, dim: int) -> Floats:
    """A constant vector of shape (dim,)."""
    vector = as_floats(name, value)
    if vector.ndim == 0 and (dim == 1 or vector == 0):
        return np.full(dim, float(vector))
    if vector.shape != (dim,):
        cause = "a number has no direction" if vector.ndim == 0 else f"the domain is {dim}-d"
        raise ValueError(
            f"{name} must be a vector of {dim} number(s), as {cause}; got {brief(value)}."
        )
    return vector


def as_invertible(name: str, value: Any, dim: int) -> Floats:
    """A matrix of shape (dim, dim) from a number, a diagonal or a matrix."""
    matrix = _as_matrix(name, value, dim)
    singular_values = np.linalg.svd(matrix, compute_uv=False)
    if not singular_values[-1] * MAX_CONDITION > singular_values[0]:
        raise ValueError(
            f"{name} is singular, or nearly so (the limit on its condition number is "
            f"{MAX_CONDITION:g}); got {brief(value)}. Give an invertible {name}, with diffusion "
            "in every direction."
        )
    return matrix


def square_root(name: str, value: Any, dim: int) -> Floats:
    """The symmetric root of a positive number, positive diagonal or positive definite matrix."""
    matrix = _as_matrix(name, value, dim)
    scales = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-10 * np.outer(scales, scales)).any():
        raise ValueError(f"{name} must be symmetric; got {brief(value)}. Use (A + A.T) / 2.")
    is_diagonal = np.array_equal(matrix, np.diag(np.diag(matrix)))
    variances, axes = np.linalg.eigh(matrix)
    # Rounding hides the small eigenvalues of a full matrix, but not those of a diagonal.
    if not variances[0] * (MAX_CONDITION**2 if is_diagonal else 1e14) > abs(variances[-1]):
        raise ValueError(
            f"{name} must be positive definite, not singular or negative; got {brief(value)}, "
            f"whose smallest eigenvalue is {variances[0]:g}."
        )
    return np.diag(scales) if is_diagonal else (axes * np.sqrt(variances)) @ axes.T


def _as_matrix(name: str, value: Any, dim: int) -> Floats:
    if is_field(value):
        raise ValueError(f"{name} must be constant. {tensor_refusal(brief(value))}")
    array = as_floats(name, value)
    if array.shape in ((), (dim,)):
        return np.diag(np.broadcast_to(array, dim))
    if array.shape != (dim, dim):
        raise ValueError(
            f"{name} must be a number, a diagonal of length {dim} or a {dim} × {dim} matrix for "
            f"this {dim}-d domain; got shape {array.shape}."
        )
    return array
