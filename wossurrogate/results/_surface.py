"""The solution on the boundary, and pictures of a boundary.

An outline is drawn as lines, and a solid as a ray through each pixel meets it.
"""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._arguments import Booleans, Floats, Integers, frozen
from .._optional import matplotlib_module
from .._storage import stored
from ..domains import cast, nearest, tree_of, unit_normals
from ._mesh import BoundaryMesh, bisected, write_vtk

# An outline is cut to this fraction of its diagonal, while its segments stay fewer than the limit.
_PICTURE_DETAIL = 0.005
_PICTURE_FACETS = 60_000
_PICTURE_PIXELS = 700
#: Towards the eye. Every flat face is turned well towards one of these.
EYES = np.array([[1, -1, 1], [-1, 1, -1], [-1, 1, 1], [1, -1, -1]]) * [0.5, 0.7, 0.55]
_LIGHT = np.array([-0.3, 0.5, 0.81])
# A line is drawn where neighbouring pixels' normals, or their depths in pixels, differ by so much.
_CREASE = 0.5
_STEP = 12


@dataclass(frozen=True, eq=False, init=False, repr=False)
class SurfaceSolution:
    """u on the boundary's triangles, or in 2-d its segments, from `WoSEstimator.on_surface`.

    Attributes
    ----------
    points : ndarray of shape (n, d)
        The facets' corners. Where parts or materials meet, each has its own, with its own value.
    facets : ndarray of int, of shape (m, d)
        Rows of `points`.
    value, std : ndarray of shape (n,)
        u at each point, and its standard error.
    """

    points: Floats
    facets: Integers
    value: Floats
    std: Floats
    _mesh: BoundaryMesh

    def __init__(self, mesh: BoundaryMesh, value: Floats, std: Floats) -> None:
        mesh = mesh._replace(vertices=frozen(mesh.vertices), facets=frozen(mesh.facets))
        vars(self).update(_mesh=mesh, points=mesh.vertices, facets=mesh.facets)
        vars(self).update(value=frozen(value), std=frozen(std))

    def __repr__(self) -> str:
        span = f"u from {self.value.min():.6g} to {self.value.max():.6g}"
        return f"<SurfaceSolution on {len(self.facets):,} facets, {span}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ``u``, ``std``, the parts and any materials to a ``.vtu`` or ``.vtk`` file."""
        fields = {"u": self.value[:, None], "std": self.std[:, None]}
        write_vtk(Path(path), self._mesh.dataset(fields))

    def plot(self, figure: Any = None, *, label: str = "u", **style: Any) -> Any:
        """Draw a solid from above and from below, or an outline, and return the matplotlib figure.

        `figure` may be a Figure or a SubFigure, and is new by default. `label` is the colour bar's.
        `style` may hold ``cmap`` and ``norm``.
        """
        figure = figure or matplotlib_module("pyplot").figure(figsize=(11, 5), layout="constrained")
        draw_surface(figure, self._mesh, self.value, label, **style)
        return figure

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"mesh": self._mesh._asdict(), "value": self.value, "std": self.std}
        return stored(self, "wossurrogate", state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(BoundaryMesh(**state["mesh"]), state["value"], state["std"])


def draw_surface(figure: Any, mesh: BoundaryMesh, values: Floats, label: str, **style: Any) -> None:
    """Colour the boundary by the values at its vertices."""
    scale = matplotlib_module("cm").ScalarMappable(**style)
    scale.norm.autoscale_None(np.ma.masked_invalid(values))
    if mesh.vertices.shape[1] == 2:
        detail = _PICTURE_DETAIL * float(np.linalg.norm(np.ptp(mesh.vertices, axis=0)))
        valued = np.column_stack([mesh.vertices, values])[mesh.facets]
        valued = bisected(valued, detail, _PICTURE_FACETS)[0]
        ax = figure.add_subplot()
        draw_outline(
            ax, valued[..., :2], array=valued[..., 2].mean(axis=1), cmap=scale.cmap, norm=scale.norm
        )
        figure.colorbar(scale, ax.inset_axes((1.03, 0, 0.035, 1)), label=label)
        return
    axes = figure.subplots(1, 2)
    labels = np.zeros_like(mesh.names) if mesh.materials is None else mesh.materials
    for ax, eye in zip(axes, EYES, strict=False):
        view = View(mesh.vertices[mesh.facets], eye, _PICTURE_PIXELS)
        view.draw(ax, scale.to_rgba(view.interpolated(values[mesh.facets])), labels, shade=0.15)
    figure.colorbar(scale, ax=axes, label=label, shrink=0.7)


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
        self._corners = vertices.reshape(-1, 3, 3)
        tree, order = tree_of(self._corners)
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

    def interpolated(self, values: Floats) -> Floats:
        """At each pixel, from the values at each triangle's corners."""
        spokes = self._corners[self.facets] - self._hits[:, :, None]
        areas = np.linalg.norm(np.cross(np.roll(spokes, 1, 2), np.roll(spokes, 2, 2)), axis=3)
        return np.average(values[self.facets], axis=2, weights=areas + 1e-300)

    def draw(self, ax: Any, colours: Floats, labels: Integers, shade: float) -> None:
        """Shade each pixel's colour, with lines along creases and where facets' `labels` change."""
        normals = unit_normals(self._corners)[self.facets]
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
