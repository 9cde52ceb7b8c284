"""Problems with walls and piecewise constant data, solved by series."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq

from wossurrogate import EllipticProblem, ExitFunctional, Robin
from wossurrogate.domains import Ball, Box

Solution = Callable[[np.ndarray], np.ndarray]


class Walled(NamedTuple):
    """A problem, and what is known of its solution."""

    problem: Any
    value: Solution | None = None
    gradient: Solution | None = None
    flux: float | None = None


def robin_patch(centre: np.ndarray, half_width: float, extra: float, as_function: bool) -> Walled:
    """A unit square or cube at 1 on its base, whose top has h = 1, and `extra` more on a patch.

    The further loss q = extra × u on the patch solves q/extra + G q = ½, where G is the Green's
    function for h = 1, as a cosine series. Galerkin's method solves that on graded panels.
    `flux` is the top's. Values on the patch are good to about 0.2%.
    """
    dim = len(centre) + 1
    n_panels, n_modes = (96, 40_000) if dim == 2 else (28, 2000)
    waves = np.pi * np.arange(n_modes)
    norms = np.where(waves > 0, np.sqrt(2), 1.0)
    offsets = half_width * np.cos(np.linspace(np.pi, 0, n_panels + 1))
    widths = np.diff(offsets)
    sincs = norms * np.sinc(np.outer(widths, waves) / (2 * np.pi))
    # Each mode's mean over each panel, along each axis of the top.
    means = [sincs * np.cos(np.outer(c + offsets[:-1] + widths / 2, waves)) for c in centre]
    k = np.maximum(waves if dim == 2 else np.hypot(waves[:, None], waves), 1e-8)
    green = 1 / (1 + k / np.tanh(k))
    if dim == 2:
        matrix = (means[0] * green) @ means[0].T + np.diag(1 / (extra * widths))
    else:
        first, second = ((each[:, None] * each).reshape(-1, n_modes) for each in means)
        blocks = (first @ green @ second.T).reshape([n_panels] * 4).transpose(0, 2, 1, 3)
        matrix = blocks.reshape(n_panels**2, -1) + np.diag(1 / (extra * np.kron(widths, widths)))
    losses = np.linalg.solve(matrix, np.full(len(matrix), 0.5))
    modes = losses @ means[0] if dim == 2 else means[0].T @ losses.reshape(n_panels, -1) @ means[1]

    def value(X: np.ndarray) -> np.ndarray:
        found = []
        for *across, height in X:
            terms = modes * green * np.exp(k * (height - 1)) * np.expm1(-2 * k * height)
            terms = terms / np.expm1(-2 * k)
            for x in across:
                terms = (norms * np.cos(waves * x)) @ terms
            found.append(1 - height / 2 - terms)
        return np.array(found)

    def function(X: np.ndarray) -> np.ndarray:
        return 1 + extra * (np.abs(X[:, :-1] - centre) < half_width).all(axis=1)

    inside = "*".join(f"(abs(x{i} - {c:.17g}) < {half_width:.17g})" for i, c in enumerate(centre))
    top = Robin(function if as_function else f"1 + {extra:.17g}*{inside}")
    boundary = {f"x{dim - 1}_min": 1, f"x{dim - 1}_max": top, "default": "insulated"}
    problem = EllipticProblem.poisson(Box([0] * dim, [1] * dim), boundary=boundary)
    return Walled(problem, value, flux=-0.5 - losses.sum() / 2)


def cooled_strip(thickness: float, h: float, dim: int = 2) -> Walled:
    """A strip at 1 at the end x0 = 0, cooled on the side x1 = 0, and otherwise insulated."""
    biot = h * thickness
    roots = [
        brentq(lambda z: z * np.sin(z) - biot * np.cos(z), n * np.pi, (n + 0.5) * np.pi)
        for n in range(400)
    ]
    waves = np.array(roots) / thickness
    sizes = 4 * np.sin(roots) / (2 * waves * thickness + np.sin(2 * waves * thickness))

    def gradient(X: np.ndarray) -> np.ndarray:
        near, far = (np.exp(-np.outer(x, waves)) for x in (X[:, 0], 2 - X[:, 0]))
        angles = np.outer(thickness - X[:, 1], waves)
        factors = sizes * waves / (1 + np.exp(-2 * waves))
        found = np.zeros(X.shape)
        found[:, 0] = ((far - near) * np.cos(angles)) @ factors
        found[:, 1] = ((far + near) * np.sin(angles)) @ factors
        return found

    boundary = {"x0_min": 1, "x1_min": Robin(h), "default": "insulated"}
    strip = Box([0] * dim, [1, thickness, 0.3][:dim])
    return Walled(EllipticProblem.poisson(strip, boundary=boundary), gradient=gradient)


def striped_disc(n_stripes: int, h: float) -> Walled:
    """A unit disc whose ambient value is 1 on so many equal arcs, and −1 between them.

    The series holds from a depth of 1e-4 / n_stripes.
    """
    odd = np.arange(1, 100_000, 2)
    orders = n_stripes * odd
    sizes = 4 / (np.pi * odd) * (-1.0) ** (odd // 2) * h / (h + orders)

    def series(X: np.ndarray, factors: np.ndarray, lowered: int) -> np.ndarray:
        return np.array([np.exp((orders - lowered) * np.log(x + 1j * y)) @ factors for x, y in X])

    def gradient(X: np.ndarray) -> np.ndarray:
        slopes = series(X, sizes * orders, 1)
        return np.column_stack([slopes.real, -slopes.imag])

    wall = Robin(h, ambient=f"where(cos({n_stripes} * arctan2(y, x)) > 0, 1, -1)")
    problem = EllipticProblem.poisson(Ball([0, 0], 1), boundary=wall)
    return Walled(problem, lambda X: series(X, sizes, 0).real, gradient)


def warmed_ball(dim: int, horizon: float, h: float, switch: float = 0.0) -> Walled:
    """A cold unit ball with the wall ∂ₙu + hu = 1, whose 1 becomes 2 before t = `switch`."""
    order = dim / 2 - 1

    def radial(X: np.ndarray, raised: int) -> np.ndarray:
        """u for 0, and ∂u/∂r for 1."""
        radii = np.linalg.norm(X, axis=1)[:, None]

        def transform(s: np.ndarray) -> np.ndarray:
            k = np.sqrt(s)
            inside = k**raised * special.ive(order + raised, k * radii) / radii**order
            on_wall = k * special.ive(order + 1, k) + h * special.ive(order, k)
            return inside * np.exp(k.real * (radii - 1)) / (s * on_wall)

        return _inverse_laplace(transform, horizon) + _inverse_laplace(transform, switch)

    def gradient(X: np.ndarray) -> np.ndarray:
        return X * (radial(X, 1) / np.linalg.norm(X, axis=1))[:, None]

    wall = Robin(h, flux=f"where(t < {switch:.17g}, 2, 1)" if switch else 1)
    problem = ExitFunctional(Ball([0] * dim, 1), covariance=2, boundary=wall, horizon=horizon)
    return Walled(problem, lambda X: radial(X, 0), gradient)


def hot_pipe(dim: int, radius: float, horizon: float, switch: float = 0.0) -> Walled:
    """A cold, insulated unit ball round a "pipe" at 1, or at 2 before t = `switch`."""
    order = dim / 2 - 1

    def transform(s: np.ndarray) -> np.ndarray:
        k = np.sqrt(s)
        z = k * radius
        echo = special.kve(order + 1, k) / special.ive(order + 1, k)
        echo = echo * np.exp((radius - 1) * (k + k.real))
        slope = special.kve(order + 1, z) - echo * special.ive(order + 1, z)
        return k * slope / (s * (special.kve(order, z) + echo * special.ive(order, z)))

    area = 2 * np.pi ** (dim / 2) / special.gamma(dim / 2) * radius ** (dim - 1)
    flux = area * (_inverse_laplace(transform, horizon) + _inverse_laplace(transform, switch))
    pipe = f"where(t < {switch:.17g}, 2, 1)" if switch else 1
    problem = ExitFunctional(
        Ball([0] * dim, 1) - Ball([0] * dim, radius, name="pipe"),
        covariance=2,
        boundary={"pipe": pipe, "default": "insulated"},
        horizon=horizon,
    )
    return Walled(problem, flux=float(flux))


def _inverse_laplace(transform: Solution, time: float, n: int = 24) -> Any:
    """By the trapezoidal rule on Talbot's contour, to about 1e-11. It is 0 at time 0."""
    if not time:
        return 0.0
    angles = np.pi * np.arange(1, n) / n
    cotangents = 1 / np.tan(angles)
    rate = 0.4 * n / time
    s = rate * np.append(1, angles * (cotangents + 1j))
    weights = np.append(0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents))
    return rate / n * (transform(s) * np.exp(time * s) * weights).sum(axis=-1).real
