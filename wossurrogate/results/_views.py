"""Pictures of a boundary: an outline, or a solid as a ray through each pixel meets it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._optional import matplotlib_module
from ..domains import build_tree, cast, nearest

#: Towards the eye. Every flat face is turned well towards one of these.
EYES = np.array([[1, -1, 1], [-1, 1, -1], [-1, 1, 1], [1, -1, -1]]) * [0.5, 0.7, 0.55]
_LIGHT = np.array([-0.3, 0.5, 0.81])
# A line is drawn where neighbouring pixels' normals, or their depths in pixels, differ by so much.
_CREASE = 0.5
_STEP = 12


class View:
    """Triangles of shape (m, 3, 3), seen from far away in the direction `eye`, with z upwards.

    Attributes
    ----------
    facets : ndarray of int, of shape (height, width)
        The triangle that each pixel shows, or -1.
    """

    def __init__(self, corners: Floats, eye: Floats, n_pixels: int) -> None:
        self._eye = eye
        eye = eye / np.linalg.norm(eye)
        right = np.cross([0, 0, 1], eye) / np.hypot(eye[0], eye[1])
        vertices = corners.reshape(-1, 3) @ np.array([right, np.cross(eye, right), eye]).T
        vertices -= vertices.min(axis=0)
        vertices *= n_pixels / vertices[:, :2].max()
        width, height, depth = vertices.max(axis=0)
        tree, _, order = build_tree(vertices, np.arange(len(vertices)).reshape(-1, 3))
        rows, columns = np.mgrid[-2.3 : height + 3, -2.3 : width + 3]
        starts = np.column_stack([columns.ravel(), rows.ravel(), np.full(rows.size, depth + 1)])
        # Not quite along an axis, so that no ray runs in the side of one of the tree's boxes.
        directions = np.tile([1e-9, 1e-9, -1.0], (len(starts), 1))
        counts, ranges = cast(tree, starts, directions)
        hits = starts + np.where(counts > 0, ranges, 0)[:, None] * directions
        facets = np.full(len(starts), -1)
        facets[counts > 0] = order[nearest(tree, hits[counts > 0])[0]]
        self.facets = facets.reshape(rows.shape)
        self._hits = hits.reshape(*rows.shape, 3)
        self._corners = vertices.reshape(-1, 3, 3)

    def interpolated(self, values: Floats) -> Floats:
        """At each pixel, from the values at each triangle's corners."""
        spokes = self._corners[self.facets] - self._hits[:, :, None]
        areas = np.linalg.norm(np.cross(np.roll(spokes, 1, 2), np.roll(spokes, 2, 2)), axis=3)
        return np.average(values[self.facets], axis=2, weights=areas + 1e-300)

    def draw(self, ax: Any, colours: Floats, labels: Integers, shade: float) -> None:
        """Shade each pixel's colour, with lines along creases and where facets' `labels` change."""
        a, b, c = self._corners.swapaxes(0, 1)
        normals = np.cross(b - a, c - a)
        normals = (normals / (np.linalg.norm(normals, axis=1)[:, None] + 1e-300))[self.facets]
        image = colours[..., :3] * (1 - shade + shade * np.abs(normals @ _LIGHT))[..., None]
        image[self.facets < 0] = 1
        is_line = rims(np.where(self.facets < 0, -1, labels[self.facets]))
        for axis in (0, 1):
            bends = np.linalg.norm(normals - np.roll(normals, 1, axis), axis=2)
            steps = np.abs(self._hits - np.roll(self._hits, 1, axis))[..., 2]
            is_line |= (bends > _CREASE) | (steps > _STEP)
        image[is_line] *= 0.35
        ax.imshow(image, origin="lower")
        ax.set_axis_off()
        sides = (f"{'−' if sign < 0 else '+'}{x}" for sign, x in zip(self._eye, "xyz", strict=True))
        ax.set_title(f"From {' '.join(sides)}, with z upwards", fontsize="medium")


def rims(labels: Integers) -> Booleans:
    """The pixels at which an image of labels changes."""
    return (labels != np.roll(labels, 1, axis=0)) | (labels != np.roll(labels, 1, axis=1))


def draw_outline(ax: Any, corners: Floats, **colours: Any) -> Any:
    """Segments of shape (m, 2, 2), as a thick `LineCollection`."""
    collections = matplotlib_module("collections")
    lines = collections.LineCollection(corners, linewidths=4, capstyle="round", **colours)
    ax.add_collection(lines)
    ax.autoscale()
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    return lines
