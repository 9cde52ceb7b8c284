"""Manufactured problems with walls, on every kind of shape."""

import numpy as np
from surfaces import torus

from wossurrogate import EllipticProblem, Robin
from wossurrogate.domains import Ball, Box, Mesh, Polygon, Polytope, SignedDistance


def outward_normals(domain, X):
    """From the public distance alone, so that it checks the walls' own normals."""
    steps = 1e-7 * np.eye(domain.dim)

    def signed(Y):
        return np.where(domain.contains(Y), -1, 1) * domain.distance(Y)

    slopes = np.stack([signed(X + step) - signed(X - step) for step in steps], axis=1)
    return slopes / np.linalg.norm(slopes, axis=1, keepdims=True)


class Wave:
    """u = 2 + sin(k·x + 0.3), and the problems that it solves."""

    def __init__(self, dim, size=1.5):
        self.k = size * np.cos(1.0 + 2.0 * np.arange(dim)) / np.sqrt(dim / 2)

    def __call__(self, X):
        return 2 + np.sin(np.asarray(X) @ self.k + 0.3)

    def gradient(self, X):
        return np.cos(np.asarray(X) @ self.k + 0.3)[:, None] * self.k

    def source(self, K, drift, killing):
        return lambda X: (
            self.k @ K @ self.k * (self(X) - 2) - self.gradient(X) @ drift + killing * self(X)
        )

    def wall(self, domain, K, h):
        def flux(X):
            return np.einsum("ni,ij,nj->n", outward_normals(domain, X), K, self.gradient(X))

        return Robin(h, ambient=self, flux=flux)

    def problem(self, domain, values, h="1 + x0**2", *, shear=0.3, speed=0.7, killing=0.8):
        """Every term, with u given on the parts `values` and a wall on the rest."""
        dim = domain.dim
        sigma = np.diag(np.linspace(1.2, 1.2 - shear, dim)) + shear * np.eye(dim, k=1)
        K, drift = sigma @ sigma.T / 2, speed * np.cos(np.arange(dim)) / np.sqrt(dim)
        return EllipticProblem(
            domain,
            sigma=sigma,
            drift=drift,
            killing=killing,
            source=self.source(K, drift, killing),
            boundary={"default": self.wall(domain, K, h)} | dict.fromkeys(values, self),
        )


def _notched_disc(X):
    return np.maximum(np.hypot(*X.T) - 1, -np.maximum(-X[:, 0], np.abs(X[:, 1]) - 0.2))


def _l_prism():
    outline = [(0, 0), (1, 0), (1, 0.4), (0.4, 0.4), (0.4, 1), (0, 1)]
    vertices = [(*corner, z) for z in (0, 0.7) for corner in outline]
    caps = [(0, k, k + 1) for k in range(1, 5)]
    sides = [(k, (k + 1) % 6, 6 + (k + 1) % 6) for k in range(6)]
    sides += [(k, 6 + (k + 1) % 6, 6 + k) for k in range(6)]
    faces = [*caps, *(np.array(caps) + 6), *sides]
    return Mesh(vertices, faces, parts=["base"] * 4 + ["rest"] * 16)


# Each shape, the parts that have a value, and a point inside.
SHAPES = {
    "interval": lambda: (Box([0], [1]), ["x0_min"], [0.8]),
    "box": lambda: (Box([0, 0], [1, 0.6]), ["x0_min"], [0.8, 0.5]),
    "box 6-d": lambda: (Box([0] * 6, [1] * 6), ["x1_max"], [0.7] * 6),
    "ellipsoid": lambda: (Ball([0, 0, 0], 0.8), [], [0.3, 0.4, 0.2]),
    "simplex": lambda: (Polytope([*-np.eye(4), [1] * 4], [0, 0, 0, 0, 2]), ["face_0"], [0.4] * 4),
    "polygon": lambda: (
        Polygon([(0, 0), (1, 0), (1, 1), (0.5, 0.3), (0.2, 1)], parts=["base", *"bbbb"]),
        ["base"],
        [0.85, 0.7],
    ),
    "prism": lambda: (_l_prism(), ["base"], [0.3, 0.45, 0.5]),
    "torus": lambda: (Mesh(*torus()), [], [1.1, 0.1, 0.1]),
    "distance function": lambda: (SignedDistance(_notched_disc, [-1, -1], [1, 1]), [], [0.1, 0.3]),
    "merged boxes": lambda: (
        Box([0, 0, 0], [1, 1, 0.4]) | Box([0, 0, 0], [0.3, 1, 1], name="fin"),
        ["x0_max"],
        [0.25, 0.5, 0.5],
    ),
    "hole": lambda: (Box([0, 0], [1, 1]) - Ball([0.5, 0.5], 0.2), ["x0_min"], [0.75, 0.5]),
    "slot": lambda: (Ball([0, 0], 1) - Box([0, -0.01], [2, 0.01]), [], [0.5, 0.05]),
    "union": lambda: (
        Ball([0, 0, 0], 0.6, name="left") | Ball([0.7, 0, 0], 0.5),
        ["left"],
        [0.6, 0.2, 0],
    ),
    "nested": lambda: (
        (Ball([0, 0], 0.7) | Box([0.3, -0.2], [1.4, 0.2]))
        - (Box([-0.3, -0.3], [0.2, 0.2]) - Ball([0.2, 0.2], 0.2)),
        [],
        [0.6, 0.1],
    ),
}
