"""Walk-on-spheres on `wp.Mesh`, NVIDIA Warp's own tree, on the CPU.

The kernels are float32, skip the sign of the distance, and search no further than the last
closest point. They solve Δu = 0 with g = x² - y².
"""

from __future__ import annotations

import numpy as np
import warp as wp

from wossurrogate.domains import Mesh, Polygon

wp.config.log_level = wp.LOG_WARNING
wp.set_module_options({"enable_backward": False, "fast_math": True})


@wp.func
def closest(mesh: wp.uint64, p: wp.vec3, limit: float) -> wp.vec3:
    query = wp.mesh_query_point_no_sign(mesh, p, limit)
    return wp.mesh_eval_position(mesh, query.face, query.u, query.v)


@wp.kernel
def laplace(
    mesh: wp.uint64,
    points: wp.array(dtype=wp.vec3),
    dim: int,
    n: int,
    shell: float,
    out: wp.array(dtype=float),
):
    i = wp.tid()
    state = wp.rand_init(1, i)
    total = float(0.0)  # noqa: UP018 (Warp's way to declare a variable)
    first = closest(mesh, points[i], 1.0e10)
    for _walk in range(n):
        p = points[i]
        q = first
        radius = wp.length(p - q)
        while radius > shell:
            if dim == 2:
                angle = 6.2831853 * wp.randf(state)
                p += radius * wp.vec3(wp.cos(angle), wp.sin(angle), 0.0)
            else:
                a = 2.0 * wp.randf(state) - 1.0
                b = 2.0 * wp.randf(state) - 1.0
                square = a * a + b * b
                if square >= 1.0:  # Marsaglia's direction.
                    continue
                ring = 2.0 * wp.sqrt(1.0 - square)
                p += radius * wp.vec3(a * ring, b * ring, 1.0 - 2.0 * square)
            q = closest(mesh, p, 1.01 * wp.length(p - q) + shell)
            radius = wp.length(p - q)
        total += q[0] * q[0] - q[1] * q[1]
    out[i] = total / float(n)


def as_warp_mesh(domain: Polygon | Mesh, leaf_size: int) -> wp.Mesh:
    """Warp has no segments, so each side of a polygon becomes one upright triangle."""
    if isinstance(domain, Mesh):
        vertices, faces = domain.vertices, domain.faces
    else:
        rings = [np.pad(ring, [(0, 0), (0, 1)]) for ring in (domain.vertices, *domain.holes)]
        start, end = np.vstack(rings), np.vstack([np.roll(ring, -1, axis=0) for ring in rings])
        apex = start + np.linalg.norm(end - start, axis=1, keepdims=True) * [0, 0, 1]
        vertices = np.stack([start, end, apex], axis=1).reshape(-1, 3)
        faces = np.arange(len(vertices))
    return wp.Mesh(
        wp.array(vertices.astype(np.float32), dtype=wp.vec3, device="cpu"),
        wp.array(faces.ravel().astype(np.int32), dtype=int, device="cpu"),
        bvh_leaf_size=leaf_size,
    )


def solve(mesh: wp.Mesh, X: np.ndarray, shell: float, n_walks: int) -> np.ndarray:
    """The mean payoff at each row of X."""
    points = wp.array(np.pad(X, [(0, 0), (0, 3 - X.shape[1])]), dtype=wp.vec3, device="cpu")
    out = wp.zeros(len(X), dtype=float, device="cpu")
    wp.launch(laplace, len(X), [mesh.id, points, X.shape[1], n_walks, shell, out], device="cpu")
    return out.numpy().astype(np.float64)
