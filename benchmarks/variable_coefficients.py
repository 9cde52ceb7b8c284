"""Variable killing, flows and conductivity on one core, beside scikit-fem and Euler–Maruyama."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
import skfem
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline
from scipy.special import i0, spherical_in
from skfem.helpers import dot, grad
from threadpoolctl import threadpool_limits

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Ball, Box

from .harness import print_table

posed = EllipticProblem.convection_diffusion
SQUARE, BALL = Box([0, 0], [1, 1]), Ball([0, 0, 0], 1)
BARRIER = math.log(100)
# Euler–Maruyama's relative bias is about 6 Δt here, which this keeps near its noise.
TIME_STEP = 5e-4


class Case(NamedTuple):
    """`size` is about |u|, and is the true value if that is known. `tol` is relative to it."""

    name: str
    build: Callable[[], EllipticProblem]
    point: list[float]
    size: float
    tol: float
    peer: Callable[[Case, float], str] | None = None
    is_known: bool = True


def finite_elements(form: Any, case: Case, _: float) -> str:
    """Quartic elements on the square with g = x, refined until their error is under twice `tol`."""
    for level in range(2, 7):
        start = time.perf_counter()
        basis = skfem.Basis(skfem.MeshTri().refined(level), skfem.ElementTriP4())
        matrix, values = skfem.BilinearForm(form).assemble(basis), basis.doflocs[0].copy()
        u = skfem.solve(*skfem.condense(matrix, x=values, D=basis.get_dofs()))
        error = abs((basis.probes(np.array([case.point]).T) @ u)[0] / case.size - 1)
        if error < 2 * case.tol:
            break
    return f"scikit-fem: {error:.0e} in {time.perf_counter() - start:.2g} s"


def cellular_form(u: Any, v: Any, w: Any) -> Any:
    x, y = np.pi * w.x
    velocity = 100 * np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])
    return dot(grad(u), grad(v)) + dot(velocity, grad(u)) * v


def contrast_form(u: Any, v: Any, w: Any) -> Any:
    squares = (w.x[0] - 0.4) ** 2 + (w.x[1] - 0.5) ** 2
    return (1 + 99 * np.exp(-squares / 0.04)) * dot(grad(u), grad(v))


def rotating_solution(point: list[float], rate: float) -> float:
    """For v = rate · (−y, x, 0) and g = x in the unit ball."""
    root, radius = np.sqrt(1j * rate), math.hypot(*point)
    profile = spherical_in(1, root * radius) / spherical_in(1, root)
    return float((profile * complex(*point[:2]) / radius).real)


def committor() -> CubicSpline:
    x = np.linspace(-1, 1, 2001)
    integral = cumulative_simpson(np.exp(BARRIER * (x**2 - 1) ** 2), x=x, initial=0)
    return CubicSpline(x, integral / integral[-1])


def double_well(dim: int) -> EllipticProblem:
    bowl, q = " + ".join(f"x{axis}**2" for axis in range(1, dim)), committor()
    weight = f"exp(-log(100) * (x0**2 - 1)**2 - ({bowl}) / 2)"
    return posed(Box([-1] * dim, [1] * dim), diffusivity=weight, boundary=lambda X: q(X[:, 0]))


@numba.njit(fastmath=True)
def first_coordinates_at_exit(start: np.ndarray, dt: float, n: int, rng: Any) -> np.ndarray:
    ends, spread = np.empty(n), math.sqrt(2 * dt)
    for path in range(n):
        x, farthest = start.copy(), 0.0
        while farthest < 1:
            x[0] += -4 * BARRIER * x[0] * (x[0] ** 2 - 1) * dt + spread * rng.standard_normal()
            farthest = abs(x[0])
            for axis in range(1, len(x)):
                x[axis] += -x[axis] * dt + spread * rng.standard_normal()
                farthest = max(farthest, abs(x[axis]))
        ends[path] = min(max(x[0], -1.0), 1.0)
    return ends


def euler_maruyama(case: Case, seconds: float) -> str:
    """Compiled paths for as long as the walks took."""
    q, rng, start = committor(), np.random.default_rng(0), np.array(case.point)
    first_coordinates_at_exit(start, TIME_STEP, 1, rng)
    blocks, end = [], time.perf_counter() + seconds
    while time.perf_counter() < end:
        blocks.append(q(first_coordinates_at_exit(start, TIME_STEP, 200, rng)))
    values = np.concatenate(blocks) / case.size
    std = values.std() / math.sqrt(len(values))
    return f"Euler–Maruyama: {abs(values.mean() - 1):.0e}, with std {std:.0e}"


def cases() -> list[Case]:
    cells = ["100*sin(pi*x)*cos(pi*y)", "-100*cos(pi*x)*sin(pi*y)"]
    bump = "1 + 99*exp(-((x - 0.4)**2 + (y - 0.5)**2) / 0.04)"
    chaotic = [f"10*(sin(2*{a}) + cos(2*{b}))" for a, b in ("zy", "xz", "yx")]
    inside, middle = [0.6, 0.3, 0.1], float(committor()(-0.2))
    # The values on the square are scikit-fem's, with quartic elements on 60² cells.
    return [
        Case(
            "Killing 100 r² in a disc",
            lambda: posed(Ball([0, 0], 1), reaction="100*(x**2 + y**2)", boundary=1),
            [0, 0], 1 / i0(5), 5e-8,
        ),
        Case(
            "Cellular flow, Péclet 100", lambda: posed(SQUARE, velocity=cells, boundary="x"),
            [0.2, 0.3], 0.46404910, 5e-7, partial(finite_elements, cellular_form),
        ),
        Case(
            "Conductivity contrast 100", lambda: posed(SQUARE, diffusivity=bump, boundary="x"),
            [0.7, 0.6], 0.32829128, 5e-6, partial(finite_elements, contrast_form),
        ),
        Case(
            "Rotation in a ball, Péclet 30",
            lambda: posed(BALL, velocity=["-30*y", "30*x", 0], boundary="x"),
            inside, rotating_solution(inside, 30), 5e-5,
        ),
        Case(
            "ABC flow in a ball, Péclet 20", lambda: posed(BALL, velocity=chaotic, boundary="x"),
            [0.3, 0.2, 0.1], 0.1, 5e-5, is_known=False,
        ),
        *(
            Case(
                f"Committor in {dim}-d", partial(double_well, dim),
                [-0.2] + [0.0] * (dim - 1), middle, 5e-3, euler_maruyama,
            )
            for dim in (10, 50)
        ),
    ]  # fmt: skip


def row(case: Case) -> list[str]:
    WoSEstimator(n_walks=64).fit(case.build()).predict([case.point])  # Compiles the kernels.
    start, size = time.perf_counter(), abs(case.size)
    model = WoSEstimator(tol=case.tol * size, random_state=0)
    result = model.fit(case.build()).estimate([case.point])
    seconds = time.perf_counter() - start
    return [
        case.name,
        f"{case.tol:.0e}",
        f"{abs(result.value[0] - case.size) / size:.1e}" if case.is_known else "–",
        f"{result.std[0] / size:.1e}",
        f"{seconds:.2g}",
        f"{result.mean_steps[0]:,.0f}",
        case.peer(case, seconds) if case.peer else "",
    ]


if __name__ == "__main__":
    with threadpool_limits(1):
        rows = [row(case) for case in cases()]
    print("Relative errors at one point, with fit included.\n")
    print_table(["Problem", "tol", "Error", "std", "Seconds", "Steps", "Peer"], rows)
