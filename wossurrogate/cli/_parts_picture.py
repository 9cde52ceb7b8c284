"""The picture that ``check --plot`` saves: each piece of the boundary, coloured and named."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from .._arguments import Floats, Integers
from .._optional import matplotlib_module
from ..domains import Domain, build_tree, cast, nearest
from ..results import shown_parts
from ..tables import naming
from ._picture import FigureFile

_PIXELS = 500
# Towards the eye. Every flat face is turned well towards one of these.
_VIEWS = np.array([[1, -1, 1], [-1, 1, 1], [1, 1, -1], [-1, -1, -1]]) * [0.5, 0.7, 0.55]
_MOST_LABELS = 100
# How far apart two labels keep, upwards or sideways.
_LABEL_PIXELS = 17, 52


class PartsPicture(FigureFile):
    """An outline, or a solid from four sides."""

    def __init__(self, path: Path, domain: Domain, inputs: list[Any]) -> None:
        super().__init__(path, inputs)
        with naming("--plot"):
            self._corners, indices = domain.facets()
        used, self._parts = np.unique(shown_parts(domain)[indices], return_inverse=True)
        self._names = [domain.parts[number] for number in used]
        hues = np.arange(len(used)) * 0.618034 % 1  # By the golden ratio, near numbers differ most.
        saturations = np.resize([0.7, 0.4], len(used))
        shades = np.column_stack([hues, saturations, np.full(len(used), 0.95)])
        self._colours = matplotlib_module("colors").hsv_to_rgb(shades)

    def save(self) -> None:
        if self._corners.shape[1] == 2:
            seen = self._draw_outline(self._figure.add_subplot(aspect=1, xlabel="x", ylabel="y"))
        else:
            self._figure.set_size_inches(13, 11)
            seen = set().union(*map(self._draw_view, self._figure.subplots(2, 2).flat, _VIEWS))
        if hidden := [name for part, name in enumerate(self._names) if part not in seen]:
            listed = ", ".join(hidden[:8]) + ", …" * (len(hidden) > 8)
            self._figure.supxlabel(f"Hidden or too small to label: {listed}", parse_math=False)
        self._write()

    def _draw_outline(self, ax: Any) -> set[int]:
        style = {"colors": self._colours[self._parts], "linewidths": 4, "capstyle": "round"}
        ax.add_collection(matplotlib_module("collections").LineCollection(self._corners, **style))
        ax.autoscale()
        lengths = np.linalg.norm(self._corners[:, 1] - self._corners[:, 0], axis=1)
        longest = np.argsort(-np.bincount(self._parts, lengths))[:_MOST_LABELS]
        for part in longest:
            side = np.argmax(np.where(self._parts == part, lengths, 0))
            self._label(ax, part, self._corners[side].mean(axis=0))
        return set(longest.tolist())

    def _draw_view(self, ax: Any, eye: Floats) -> set[int]:
        facets, light = self._first_facets(eye / np.linalg.norm(eye))
        parts = np.where(facets < 0, -1, self._parts[facets])
        image = np.where(parts[..., None] < 0, 1, self._colours[parts] * light[..., None])
        is_rim = (parts != np.roll(parts, 1, axis=0)) | (parts != np.roll(parts, 1, axis=1))
        image[is_rim] = 0.15
        ax.imshow(image, origin="lower")
        ax.set_axis_off()
        sides = (f"{'−' if along < 0 else '+'}{x}" for along, x in zip(eye, "xyz", strict=True))
        ax.set_title(f"From {' '.join(sides)}, with z upwards")
        room = distance_transform_edt(~is_rim)
        largest = np.argsort(-np.bincount(parts[parts >= 0], minlength=1))[:_MOST_LABELS]
        height, width = _LABEL_PIXELS
        seen = set()
        for part in largest.tolist():
            own = np.where(parts == part, room, 0)
            if own.max() > 1:
                # Of the pixels that are furthest from the part's rim, the middle one.
                places = np.argwhere(own >= own.max() - 0.5)
                y, x = places[len(places) // 2]
                self._label(ax, part, (x, y))
                room[max(y - height, 0) : y + height, max(x - width, 0) : x + width] = 0
                seen.add(part)
        return seen

    def _first_facets(self, eye: Floats) -> tuple[Integers, Floats]:
        """For each pixel, the facet that its ray meets first, or -1; and its brightness."""
        right = np.cross([0, 0, 1], eye) / np.hypot(eye[0], eye[1])
        vertices = self._corners.reshape(-1, 3) @ np.array([right, np.cross(eye, right), eye]).T
        vertices -= vertices.min(axis=0)
        vertices *= _PIXELS / vertices[:, :2].max()
        width, height, depth = vertices.max(axis=0)
        tree, _, order = build_tree(vertices, np.arange(len(vertices)).reshape(-1, 3))
        rows, columns = np.mgrid[-2.3 : height + 3, -2.3 : width + 3]
        starts = np.column_stack([columns.ravel(), rows.ravel(), np.full(rows.size, depth + 1)])
        # Not quite along an axis, so that no ray runs in the side of one of the tree's boxes.
        directions = np.tile([1e-9, 1e-9, -1.0], (len(starts), 1))
        counts, ranges = cast(tree, starts, directions)
        is_hit = counts > 0
        hits = starts[is_hit] + ranges[is_hit, None] * directions[is_hit]
        facets = np.full(len(starts), -1)
        facets[is_hit] = order[nearest(tree, hits)[0]]
        a, b, c = vertices.reshape(-1, 3, 3).swapaxes(0, 1)
        normals = np.cross(b - a, c - a)
        light = np.abs(normals @ [-0.3, 0.5, 0.81]) / (np.linalg.norm(normals, axis=1) + 1e-300)
        return facets.reshape(rows.shape), 0.65 + 0.35 * light[facets].reshape(rows.shape)

    def _label(self, ax: Any, part: int, place: Any) -> None:
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": self._colours[part], "alpha": 0.9}
        style = {"ha": "center", "va": "center", "size": 8, "parse_math": False}
        ax.text(*place, self._names[part], bbox=box, **style)
