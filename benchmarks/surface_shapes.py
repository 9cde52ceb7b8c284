"""Shapes of the kinds that users bring, made from formulas."""

from __future__ import annotations

import numpy as np


def flower(sides: int) -> np.ndarray:
    """The vertices of a non-convex polygon with lobes on two scales."""
    angle = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    radius = 1 + 0.3 * np.cos(5 * angle) + 0.06 * np.sin(23 * angle)
    return radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)


def lumpy_ring(triangles: int) -> tuple[np.ndarray, np.ndarray]:
    """A fat, dented, warped torus of about this many well-shaped triangles."""
    across = round(np.sqrt(triangles / 4))
    around, tube = np.meshgrid(
        np.linspace(0, 2 * np.pi, 2 * across, endpoint=False),
        np.linspace(0, 2 * np.pi, across, endpoint=False),
        indexing="ij",
    )
    thickness = (
        0.55 + 0.1 * np.sin(3 * around) * np.cos(2 * tube) + 0.03 * np.sin(7 * around + tube)
    )
    radius = 1 + thickness * np.cos(tube)
    height = thickness * np.sin(tube) + 0.25 * np.sin(2 * around)
    return _wrapped(np.stack([radius * np.cos(around), radius * np.sin(around), height], axis=-1))


def gear(teeth: int = 24, points_per_tooth: int = 20) -> tuple[np.ndarray, np.ndarray]:
    """A spur gear with a hub and a bore. As in a CAD export, every triangle spans a whole face."""
    angle = np.linspace(0, 2 * np.pi, teeth * points_per_tooth, endpoint=False)
    rim = 1 + 0.08 * np.clip(1.5 * np.cos(teeth * angle), -1, 1)
    profile = [(0.2, 0.0), (rim, 0.0), (rim, 0.4), (0.45, 0.4), (0.45, 0.7), (0.2, 0.7)]
    rings = [
        np.stack([radius * np.cos(angle), radius * np.sin(angle), np.full_like(angle, z)], axis=1)
        for radius, z in profile
    ]
    return _wrapped(np.stack(rings, axis=1))


def _wrapped(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The closed surface through a grid of points that is periodic both ways."""
    here = np.arange(grid.shape[0] * grid.shape[1]).reshape(grid.shape[:2])
    right, up = np.roll(here, -1, axis=0), np.roll(here, -1, axis=1)
    diagonal = np.roll(right, -1, axis=1)
    faces = np.stack([here, right, diagonal, here, diagonal, up], axis=-1)
    return grid.reshape(-1, 3), faces.reshape(-1, 3)
