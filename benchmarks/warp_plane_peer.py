"""Warp kernels for the two problems of `error_against_time`, with closed-form distances."""

from __future__ import annotations

import warp as wp

from .warp_peer import square_distance

wp.set_module_options({"enable_backward": False, "fast_math": True})

# The bump is exp(−SHARPNESS |x − (½, ½)|²).
SHARPNESS = 100.0


@wp.func
def random_direction(u: float) -> wp.vec2:
    return wp.vec2(wp.cos(6.2831853 * u), wp.sin(6.2831853 * u))


@wp.func
def l_shape_distance(p: wp.vec2) -> float:
    notch = wp.vec2(wp.max(1.0 - p[0], 0.0), wp.max(1.0 - p[1], 0.0))
    return wp.min(2.0 * square_distance(0.5 * p), wp.length(notch))


@wp.kernel
def laplace_l_shape(
    points: wp.array(dtype=wp.vec2), n: int, shell: float, seed: int, out: wp.array(dtype=float)
):
    state = wp.rand_init(seed, wp.tid())
    for _walk in range(n):
        p = points[wp.tid()]
        while True:
            radius = l_shape_distance(p)
            if radius <= shell:
                break
            p += radius * random_direction(wp.randf(state))
        out[wp.tid()] = out[wp.tid()] + p[0] * p[0] / float(n)


@wp.func
def bump_exponent(p: wp.vec2) -> float:
    return SHARPNESS * wp.length_sq(p - wp.vec2(0.5, 0.5))


@wp.kernel
def bump_square(
    points: wp.array(dtype=wp.vec2), n: int, shell: float, seed: int, out: wp.array(dtype=float)
):
    state = wp.rand_init(seed, wp.tid())
    for _walk in range(n):
        p = points[wp.tid()]
        payoff = float(0.0)  # noqa: UP018 (Warp's way to declare a variable)
        while True:
            radius = square_distance(p)
            if radius <= shell:
                break
            step = radius * random_direction(wp.randf(state))
            exponent = bump_exponent(p + wp.sqrt(wp.randf(state) * wp.randf(state)) * step)
            payoff += radius * radius * SHARPNESS * (1.0 - exponent) * wp.exp(-exponent)
            p += step
        out[wp.tid()] = out[wp.tid()] + (payoff + wp.exp(-bump_exponent(p))) / float(n)
