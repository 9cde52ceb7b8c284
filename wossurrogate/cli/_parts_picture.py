"""The picture that ``check --plot`` saves: the parts and the materials, coloured and named."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from .._arguments import Floats, Integers
from .._optional import matplotlib_module
from ..domains import Domain
from ..problems import Materials
from ..results import EYES, View, draw_outline, rims, shown_parts
from ..tables import naming
from ._picture import FigureFile

_PIXELS = 500
_MOST_LABELS = 100
# How far apart two labels keep, upwards or sideways.
_LABEL_PIXELS = 17, 52


class PartsPicture(FigureFile):
    """An outline, or a solid from four sides; and below, any materials, also in slices."""

    def save(self, domain: Domain, materials: Materials | None) -> None:
        with naming("--plot"):
            corners, indices = domain.facets()
        used, parts = np.unique(shown_parts(domain)[indices], return_inverse=True)
        key = _Key([domain.parts[number] for number in used])
        n_rows = 1 if materials is None else 2
        if domain.dim == 2:
            self._figure.set_size_inches(6.4, 4.8 * n_rows)
            axes = self._figure.subplots(n_rows, squeeze=False).ravel()
            key.draw_outline(axes[0], corners, parts)
        else:
            self._figure.set_size_inches(*((13, 11) if materials is None else (22, 10)))
            axes = self._figure.subplots(2, 2 * n_rows).ravel()
            for ax, eye in zip(axes, EYES, strict=False):
                key.draw_view(ax, View(corners, eye, _PIXELS), parts)
        hidden = key.hidden
        if materials is not None:
            hidden += _draw_materials(axes[len(axes) // 2 :], materials)
        if hidden:
            listed = ", ".join(hidden[:8]) + (", …" if len(hidden) > 8 else "")
            self._figure.supxlabel(f"Hidden or too small to label: {listed}", parse_math=False)
        self.write()


def _draw_materials(axes: Sequence[Any], materials: Materials) -> list[str]:
    """Two views and two slices through the smallest material, or in 2-d a map. What is unseen."""
    partition = materials.partition
    domain = partition.domain
    facets = partition.facets()
    key = _Key(materials.names)
    planes = [[0, 1]]
    smallest = np.where(partition.volumes > 0, partition.volumes, np.inf).argmin()
    widest = np.argmax(facets.areas * (facets.material == smallest))
    depth = partition.volumes[smallest] / facets.areas[facets.material == smallest].sum()
    through = facets.corners[widest].mean(axis=0) - depth * facets.normals[widest]
    if domain.dim == 3:
        planes = [[0, 2], [1, 2]]
        is_outer = facets.other < 0
        for ax, eye in zip(axes[:2], EYES, strict=False):
            key.draw_view(
                ax, View(facets.corners[is_outer], eye, _PIXELS), facets.material[is_outer]
            )
    for ax, plane in zip(axes[-len(planes) :], planes, strict=True):
        lower, upper = domain.bounds[:, plane]
        step = (upper - lower).max() / _PIXELS
        ticks = [
            np.arange(a - 1.5 * step, b + 2 * step, step) for a, b in zip(lower, upper, strict=True)
        ]
        points = np.tile(through, (len(ticks[1]), len(ticks[0]), 1))
        points[..., plane] = np.stack(np.meshgrid(*ticks), axis=-1)
        labels = np.full(points.shape[:2], -1)
        is_inside = domain.contains(points.reshape(-1, domain.dim)).reshape(labels.shape)
        labels[is_inside] = partition.material_at(points[is_inside])
        key.draw_image(ax, labels)
        fixed = [f" at {'xyz'[x]} = {through[x]:.4g}" for x in range(domain.dim) if x not in plane]
        ax.set_title(f"Materials{''.join(fixed)}", fontsize="medium")
    return [name for name in key.hidden if partition.volumes[materials.number(name)] > 0]


class _Key:
    """Colours and labels for some names. `hidden` lists those that no label shows yet."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self.hidden = list(names)
        count = len(names)
        hues = np.arange(count) * 0.618034 % 1  # By the golden ratio, near numbers differ most.
        shades = np.column_stack([hues, np.resize([0.7, 0.4], count), np.full(count, 0.95)])
        # The last is for the number -1.
        self._colours = np.vstack([matplotlib_module("colors").hsv_to_rgb(shades), np.ones(3)])

    def draw_outline(self, ax: Any, corners: Floats, numbers: Integers) -> None:
        draw_outline(ax, corners, colors=self._colours[numbers])
        lengths = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
        for number in np.argsort(-np.bincount(numbers, lengths))[:_MOST_LABELS]:
            self._label(ax, number, corners[np.argmax(lengths * (numbers == number))].mean(axis=0))

    def draw_view(self, ax: Any, view: View, numbers: Integers) -> None:
        pixels = np.where(view.facets < 0, -1, numbers[view.facets])
        view.draw(ax, self._colours[pixels], numbers, shade=0.35)
        self._label_pixels(ax, pixels)

    def draw_image(self, ax: Any, pixels: Integers) -> None:
        ax.imshow(self._colours[pixels], origin="lower")
        ax.set_axis_off()
        self._label_pixels(ax, pixels)

    def _label_pixels(self, ax: Any, pixels: Integers) -> None:
        room = distance_transform_edt(~rims(pixels))
        height, width = _LABEL_PIXELS
        for number in np.argsort(-np.bincount(pixels[pixels >= 0], minlength=1))[:_MOST_LABELS]:
            own = np.where(pixels == number, room, 0)
            if own.max() > 1:
                # Of the pixels that are furthest from the rim, the middle one.
                places = np.argwhere(own >= own.max() - 0.5)
                y, x = places[np.abs(places - places.mean(axis=0)).sum(axis=1).argmin()]
                self._label(ax, number, (x, y))
                room[max(y - height, 0) : y + height, max(x - width, 0) : x + width] = 0

    def _label(self, ax: Any, number: int, place: Any) -> None:
        box = {
            "boxstyle": "round,pad=0.15",
            "fc": "white",
            "ec": self._colours[number],
            "alpha": 0.9,
        }
        name = self._names[number]
        ax.text(*place, name, bbox=box, ha="center", va="center", size=8, parse_math=False)
        self.hidden = [other for other in self.hidden if other != name]
