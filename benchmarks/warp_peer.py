"""Walk-on-spheres in NVIDIA Warp on the CPU, for the unit square and cube: the peer to beat.

The kernels are float32, with a closed-form distance and the data compiled in. Each thread sums
one point's walks. They solve ½Δu - r u + f = 0 with g = x² - y² and f = x y.
"""

from __future__ import annotations

import numpy as np
import warp as wp

wp.config.log_level = wp.LOG_WARNING
wp.set_module_options({"enable_backward": False, "fast_math": True})


@wp.func
def square_distance(p: wp.vec2) -> float:
    return wp.min(wp.min(p[0], 1.0 - p[0]), wp.min(p[1], 1.0 - p[1]))


@wp.func
def square_data(p: wp.vec2) -> float:
    return p[0] * p[0] - p[1] * p[1]


@wp.func
def bessel_i0(z: float) -> float:
    """Ten terms of the series, which is float32-exact for z < 4."""
    total = float(1.0)  # noqa: UP018 (Warp's way to declare a variable)
    quarter = 0.25 * z * z
    for k in range(10):
        total = 1.0 + total * quarter * wp.static(1.0 / float((10 - k) * (10 - k)))
    return total


@wp.kernel
def laplace_square(
    points: wp.array(dtype=wp.vec2), n: int, shell: float, out: wp.array(dtype=float)
):
    i = wp.tid()
    state = wp.rand_init(1, i)
    total = float(0.0)  # noqa: UP018
    for _walk in range(n):
        p = points[i]
        radius = square_distance(p)
        while radius > shell:
            angle = 6.2831853 * wp.randf(state)
            p += radius * wp.vec2(wp.cos(angle), wp.sin(angle))
            radius = square_distance(p)
        total += square_data(p)
    out[i] = total / float(n)


@wp.kernel
def killing_square(
    points: wp.array(dtype=wp.vec2), n: int, shell: float, rate: float, out: wp.array(dtype=float)
):
    i = wp.tid()
    state = wp.rand_init(1, i)
    total = float(0.0)  # noqa: UP018
    for _walk in range(n):
        p = points[i]
        radius = square_distance(p)
        loss = float(1.0)  # noqa: UP018
        while radius > shell:
            loss *= bessel_i0(rate * radius)
            angle = 6.2831853 * wp.randf(state)
            p += radius * wp.vec2(wp.cos(angle), wp.sin(angle))
            radius = square_distance(p)
        total += square_data(p) / loss
    out[i] = total / float(n)


@wp.kernel
def source_square(
    points: wp.array(dtype=wp.vec2), n: int, shell: float, out: wp.array(dtype=float)
):
    i = wp.tid()
    state = wp.rand_init(1, i)
    total = float(0.0)  # noqa: UP018
    for _walk in range(n):
        p = points[i]
        radius = square_distance(p)
        earned = float(0.0)  # noqa: UP018
        while radius > shell:
            angle = 6.2831853 * wp.randf(state)
            step = radius * wp.vec2(wp.cos(angle), wp.sin(angle))
            # The source sample shares the step's direction, which saves a sine and a cosine.
            q = p + wp.sqrt(wp.randf(state) * wp.randf(state)) * step
            earned += 0.5 * radius * radius * q[0] * q[1]
            p += step
            radius = square_distance(p)
        total += square_data(p) + earned
    out[i] = total / float(n)


@wp.func
def cube_distance(p: wp.vec3) -> float:
    return wp.min(square_distance(wp.vec2(p[0], p[1])), wp.min(p[2], 1.0 - p[2]))


@wp.kernel
def laplace_cube(points: wp.array(dtype=wp.vec3), n: int, shell: float, out: wp.array(dtype=float)):
    i = wp.tid()
    state = wp.rand_init(1, i)
    total = float(0.0)  # noqa: UP018
    for _walk in range(n):
        p = points[i]
        radius = cube_distance(p)
        while radius > shell:
            a = 2.0 * wp.randf(state) - 1.0
            b = 2.0 * wp.randf(state) - 1.0
            square = a * a + b * b
            if square < 1.0:  # Marsaglia's direction.
                ring = 2.0 * wp.sqrt(1.0 - square)
                p += radius * wp.vec3(a * ring, b * ring, 1.0 - 2.0 * square)
                radius = cube_distance(p)
        total += square_data(wp.vec2(p[0], p[1]))
    out[i] = total / float(n)


def solve(kernel: wp.Kernel, X: np.ndarray, n_walks: int, *arguments: float) -> np.ndarray:
    """The mean payoff at each row of X. The arguments are the shell, then any of the kernel's."""
    points = wp.array(X, dtype=wp.vec2 if X.shape[1] == 2 else wp.vec3, device="cpu")
    out = wp.zeros(len(X), dtype=float, device="cpu")
    wp.launch(kernel, len(X), [points, n_walks, *arguments, out], device="cpu")
    return out.numpy().astype(np.float64)
