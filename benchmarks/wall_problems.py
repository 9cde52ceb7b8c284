"""Problems with walls whose solutions are known from series or closed forms."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wossurrogate import EllipticProblem, Neumann, Robin
from wossurrogate.domains import Ball, Box, Mesh, Polygon

poisson = EllipticProblem.poisson


class Known(NamedTuple):
    """u at a point, and the flux through a part."""

    problem: EllipticProblem
    point: list[float]
    value: float
    part: str | None = None
    flux: float = np.nan


def nafems_t4() -> Known:
    walls = {"x1_min": 100, "x0_min": "insulated", "default": Robin(750)}
    plate = EllipticProblem.convection_diffusion(
        Box([0, 0], [0.6, 1]), diffusivity=52, boundary=walls
    )
    return Known(plate, [0.6, 0.2], 18.2537565, "x1_min", 10287.949)


def motz() -> Known:
    outline = [(-1, 0), (0, 0), (1, 0), (1, 1), (-1, 1)]
    domain = Polygon(outline, parts=["cold", "wall", "hot", "wall", "wall"])
    problem = poisson(domain, boundary={"cold": 0, "hot": 500, "wall": "insulated"})
    return Known(problem, [0.25, 0.25], 227.120229, "hot", 340.317087)


def fin(biot: float) -> Known:
    """The series in the roots μ of μ tan(μ w) = h, for a half-width w."""
    from scipy.optimize import brentq

    w, h = 0.025, biot / 0.025
    bounds = [(k * np.pi, (k + 0.5) * np.pi - 1e-9) for k in range(4000)]
    mu = (
        np.array([brentq(lambda z: z * np.tan(z) - biot, *ends, xtol=1e-15) for ends in bounds]) / w
    )
    c = 2 * np.sin(mu * w) / (mu * w + np.sin(mu * w) * np.cos(mu * w))
    echo = (mu - h) / (mu + h) * np.exp(-2 * mu)
    along = (np.exp(-mu / 4) + (mu - h) / (mu + h) * np.exp(-1.75 * mu)) / (1 + echo)
    flux = 2 * c * np.sin(mu * w) * (1 - echo) / (1 + echo)
    problem = poisson(Box([0, -w], [1, w]), boundary={"x0_min": 1, "default": Robin(h)})
    return Known(problem, [0.25, 0], float(c @ along), "x0_min", float(flux.sum()))


def channel() -> Known:
    problem = EllipticProblem.convection_diffusion(
        Box([0, 0], [2, 1]),
        velocity=[10, 0],
        reaction=1,
        source=1,
        boundary={"x0_min": "cos(pi*y)", "default": "insulated"},
    )
    return Known(problem, [1, 0.25], 0.35724949)


def narrow_escape() -> Known:
    """The disc is a polygon of 2,048 sides, which changes u by 2e-6 of itself."""
    angles = np.append(
        np.linspace(-0.1, 0.1, 65)[:-1], np.linspace(0.1, 2 * np.pi - 0.1, 1985)[:-1]
    )
    disc = Polygon(np.c_[np.cos(angles), np.sin(angles)], parts=["window"] * 64 + ["wall"] * 1984)
    problem = poisson(disc, source=1, boundary={"window": 0, "wall": "insulated"})
    return Known(problem, [0, 0], 0.25 - np.log(np.sin(0.05)))


def reentrant_corner() -> Known:
    outline = [(0, -1), (0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1)]
    domain = Polygon(outline, parts=["notch"] * 2 + ["outer"] * 4)

    def u(X: np.ndarray) -> np.ndarray:
        return np.hypot(*X.T) ** (2 / 3) * np.cos(
            2 / 3 * (np.arctan2(X[:, 1], X[:, 0]) % (2 * np.pi))
        )

    return Known(poisson(domain, boundary={"notch": Neumann(), "outer": u}), [0.3, 0.1], 0.45352169)


def thin_slot() -> Known:
    domain = Box([0, 0], [1, 1]) - Box([0.49, 0.2], [0.51, 1])
    problem = poisson(domain, boundary={"x0_min": 0, "x0_max": 1, "default": "insulated"})
    return Known(problem, [0.45, 0.9], 0.04701288, "x0_max", 0.3973524)


def hot_cube() -> Known:
    problem = poisson(
        Box([-0.5, -0.5, 0], [0.5, 0.5, 1]), boundary={"x2_min": 1, "default": Robin(1)}
    )
    return Known(problem, [0.25, 0.25, 0.5], 0.42419198, "x2_min", 1.870616)


def pin(sides: int = 128) -> Known:
    """The value is that of the round pin."""
    import trimesh

    mesh = trimesh.creation.cylinder(0.25, segment=[[0, 0, 0], [0, 0, 1]], sections=sides)
    parts = np.where(mesh.triangles_center[:, 2] < 1e-9, "base", "rest")
    problem = poisson(
        Mesh(mesh.vertices, mesh.faces, parts), boundary={"base": 1, "rest": Robin(2)}
    )
    return Known(problem, [0, 0, 0.5], 0.1708826)


def cooled_ball(biot: float) -> Known:
    problem = poisson(Ball([0, 0, 0], 1), source=1, boundary=Robin(biot, ambient="z"))
    return Known(problem, [0, 0, 0.5], 0.125 + 1 / (3 * biot) + 0.5 * biot / (1 + biot))


def mixed_cube() -> Known:
    cooled = {f"x{axis}_{side}": Robin(0.5) for axis in range(1, 6) for side in ("min", "max")}
    walls = {"x0_min": 0, "x0_max": 0, **cooled, "default": "insulated"}
    problem = EllipticProblem(Box([-1] * 10, [1] * 10), killing=0.5, source=1, boundary=walls)
    return Known(problem, [0.5] * 10, 0.29358398)


def eccentric_pipe() -> Known:
    """No wall, and only the flux is known."""
    pipe = Ball([0, 0], 1, name="outer") - Ball([0.4, 0], 0.3, name="inner")
    problem = poisson(pipe, boundary={"outer": 0, "inner": 1})
    return Known(problem, [], np.nan, "inner", 2 * np.pi / np.arccosh(1.55))


def heated_rectangle() -> Known:
    """No wall, and the flux through a side that meets two others."""
    odd = np.arange(1.0, 2e5, 2)
    flux = -8 / np.pi**3 * (np.tanh(odd * np.pi) / odd**3).sum()
    return Known(poisson(Box([0, 0], [2, 1]), source=1, boundary=0), [], np.nan, "x0_min", flux)


# Each problem, and the walks to take.
CASES: dict[str, tuple[Callable[[], Known], int]] = {
    "NAFEMS T4": (nafems_t4, 16384),
    "Motz": (motz, 16384),
    "fin, Biot 0.01": (lambda: fin(0.01), 2048),
    "fin, Biot 0.1": (lambda: fin(0.1), 8192),
    "channel with outflow": (channel, 16384),
    "narrow escape": (narrow_escape, 2048),
    "re-entrant corner": (reentrant_corner, 8192),
    "thin slot": (thin_slot, 36864),
    "cube with a hot base": (hot_cube, 16384),
    "pin, as a mesh": (pin, 8192),
    "ball, Biot 0.01": (lambda: cooled_ball(0.01), 1024),
    "ball, Biot 1": (lambda: cooled_ball(1), 16384),
    "ball, Biot 1000": (lambda: cooled_ball(1000), 16384),
    "cube in 10-d": (mixed_cube, 32768),
    "eccentric pipe": (eccentric_pipe, 65536),
    "heated rectangle": (heated_rectangle, 65536),
}
