"""The pictures that ``--plot`` saves: of results, of totals, or of the parts and materials."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from .._arguments import Floats, Integers
from .._optional import matplotlib_module
from .._storage import atomic_path
from ..domains import Domain
from ..plot import Slice, Snapshot, add_colorbar, draw_map, draw_profile, solution
from ..problems import Materials
from ..results import EYES, View, draw_outline, draw_surface, rims, shown_parts
from ..tables import naming
from ._output import Results, check_target
from ._query import AskedTotal, Query

_MOST_MARKERS = 20_000
_MOST_CURVES = 10
_BAND_IN_STD = 2
_PIXELS = 500
_MOST_LABELS = 100
# How far apart two labels keep, upwards or sideways.
_LABEL_PIXELS = 17, 52


class FigureFile:
    """A figure and the file that it goes to, whose name is checked before any time is spent."""

    def __init__(self, path: Path, inputs: list[Any]) -> None:
        check_target(path, "--plot", (".png", ".pdf", ".svg", ".jpg", ".jpeg"), inputs)
        self._figure = matplotlib_module("figure").Figure(layout="constrained")
        self._path = path

    def write(self) -> None:
        with atomic_path(self._path) as scratch:
            self._figure.savefig(scratch, dpi=150, bbox_inches="tight")


class Picture(FigureFile):
    """A map for a grid, coloured markers for other points, and a curve where one axis is free.

    A surface is drawn whole, and points at several times get a curve each. Building the picture
    checks all that can be checked before the results exist.
    """

    def __init__(
        self,
        path: Path,
        inputs: list[Any],
        query: Query,
        domain: Domain,
        fixed: dict[int, float],
        materials: Materials | None,
    ) -> None:
        super().__init__(path, inputs)
        self._query = query
        self._section = None
        if query.has_several_times and len(np.unique(query.points, axis=0)) > _MOST_CURVES:
            raise ValueError(
                f"--plot shows one time, or up to {_MOST_CURVES} points over several. Give fewer."
            )
        if query.has_several_times or query.surface is not None:
            return
        free = [axis for axis in range(domain.dim) if axis not in fixed]
        if len(free) > 1:
            through = domain.bounds.mean(axis=0)
            if query.grid_shape is None:
                first_inside = np.argmax(domain.contains(query.points[:_MOST_MARKERS]))
                through = query.points[first_inside].copy()
            through[list(fixed)] = list(fixed.values())
            longest = sorted(free, key=lambda axis: -np.ptp(domain.bounds[:, axis]))
            self._section = Slice(domain, sorted(longest[:2]), through, materials)
            width, height = np.ptp(np.vstack(self._section.rings), axis=0)
            inches = np.clip([5.5 * width / height, 8 * height / width], 2, [8, 5.5])
            self._figure.set_size_inches(inches[0] + 2, inches[1] + 1)
        elif query.grid_shape is None and domain.dim > 1:
            raise ValueError("--slice leaves one axis free, and such a curve needs --grid.")

    def save(self, estimator: Any, query: Query, results: Results) -> None:
        """`query` is the one that was answered, whose surface may have been cut finer."""
        if query.has_several_times:
            self._draw_histories(results)
        elif query.surface is not None:
            self._figure.set_size_inches(11, 5)
            draw_surface(self._figure, query.surface, results["u"], "u")
        elif self._section is None:
            self._draw_curve(self._figure.add_subplot(), results)
        elif query.grid_shape is None:
            self._draw_markers(self._figure.add_subplot(), self._section, results["u"])
        else:
            shot = Snapshot(estimator, None if query.times is None else query.times[0])
            self._draw_grid(self._figure.add_subplot(), self._section, shot, results["u"])
        self.write()

    def _draw_histories(self, results: Results) -> None:
        points, numbers = np.unique(self._query.points, axis=0, return_inverse=True)
        table = np.array([self._query.times, results["u"], results.get("std", 0 * results["u"])])
        ax = self._figure.add_subplot(ylabel="u")
        for number, point in enumerate(points):
            label = f"({', '.join(f'{x:.4g}' for x in point)})"
            _draw_history(ax, label, *table[:, numbers.ravel() == number])

    def _draw_curve(self, ax: Any, results: Results) -> None:
        points = self._query.points
        order = np.lexsort(points.T)
        margin = _BAND_IN_STD * results["std"][order] if "std" in results else None
        style = {"marker": "o"} if self._query.grid_shape is None and len(points) < 100 else {}
        draw_profile(points[order], results["u"][order], margin, ax, style)

    def _draw_markers(self, ax: Any, section: Slice, values: Floats) -> None:
        rows = np.random.default_rng(0).permutation(len(values))[:_MOST_MARKERS]
        flat = self._query.points[rows][:, section.plane]
        size = np.clip(6e4 / len(rows), 4, 60)
        markers = ax.scatter(*flat.T, c=values[rows], s=size, linewidths=0, zorder=2, clip_on=False)
        section.draw(ax, facecolor="0.96")
        if section.domain.dim > 2:
            ax.set_title(f"{ax.get_title()}, with all points projected on it", fontsize="medium")
        add_colorbar(ax, markers, "u")

    def _draw_grid(self, ax: Any, section: Slice, shot: Snapshot, values: Floats) -> None:
        n = max(self._query.grid_shape or ())
        points = self._query.points
        if np.count_nonzero(np.subtract(self._query.grid_shape or (), 1)) > 2:
            # The slice need not be one of the grid's planes.
            resolution = int(np.clip(n, 40, 200))
            place: dict[str, Any] = {"plane": section.plane, "through": section.through}
            place["window"] = getattr(section.domain, "window", None)
            solution(shot.estimator, ax=ax, resolution=resolution, time=shot.time, **place)
            return
        is_kept, flat_edges, edges = section.with_edges(points, np.ptp(points, axis=0).max() / n)
        flat = np.vstack([points[is_kept][:, section.plane], flat_edges])
        values = np.append(values[is_kept], shot.predict(edges))
        draw_map(section, flat, np.vstack([points[is_kept], edges]), values, ax, "u", {})


class TotalsPicture(FigureFile):
    """Totals against time. Fluxes have axes of their own, as their unit is not that of u."""

    def save(self, answers: list[tuple[AskedTotal, list[dict[str, Any]]]]) -> None:
        kinds = ["flux" if total.quantity == "flux" else "u" for total, _ in answers]
        axes = self._figure.subplot_mosaic([[kind] for kind in sorted(set(kinds), reverse=True)])
        for kind, (total, rows) in zip(kinds, answers, strict=True):
            columns = np.array([[row[name] for row in rows] for name in ("t", "value", "std")])
            _draw_history(axes[kind], total.label, *columns)
            axes[kind].set_ylabel(kind)
        self.write()


def _draw_history(ax: Any, label: str, times: Floats, values: Floats, std: Floats) -> None:
    order = np.argsort(times)
    style = {"label": label.replace("$", r"\$"), "marker": "."}
    draw_profile(times[order, None], values[order], _BAND_IN_STD * std[order], ax, style)
    ax.set_xlabel("t")
    ax.legend()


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
