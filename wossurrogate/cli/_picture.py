"""The picture that ``--plot`` saves."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import Floats
from .._optional import matplotlib_module
from .._storage import atomic_path
from ..domains import Domain
from ..plot import Section, add_colorbar, draw_map, draw_profile, solution
from ..results import BoundaryMesh, draw_surface
from ._output import Results, check_target
from ._query import Query

_MOST_MARKERS = 20_000
_BAND_IN_STD = 2


class FigureFile:
    """A figure and the file that it goes to, whose name is checked before any time is spent."""

    def __init__(self, path: Path, inputs: list[Any]) -> None:
        check_target(path, "--plot", (".png", ".pdf", ".svg", ".jpg", ".jpeg"), inputs)
        self._figure = matplotlib_module("figure").Figure(layout="constrained")
        self._path = path

    def _write(self) -> None:
        with atomic_path(self._path) as scratch:
            self._figure.savefig(scratch, dpi=150, bbox_inches="tight")


class Picture(FigureFile):
    """A map for a grid, coloured markers for other points, and a curve where one axis is free.

    Building it checks all that can be checked before the results exist.
    """

    def __init__(
        self, path: Path, domain: Domain, query: Query, fixed: dict[int, float], inputs: list[Any]
    ) -> None:
        super().__init__(path, inputs)
        self._query = query
        free = [axis for axis in range(domain.dim) if axis not in fixed]
        self._section = None
        if len(free) > 1:
            through = domain.bounds.mean(axis=0)
            if query.grid_shape is None:
                first_inside = np.argmax(domain.contains(query.points[:_MOST_MARKERS]))
                through = query.points[first_inside].copy()
            through[list(fixed)] = list(fixed.values())
            longest = sorted(free, key=lambda axis: -np.ptp(domain.bounds[:, axis]))
            self._section = Section(domain, sorted(longest[:2]), through)
            width, height = np.ptp(np.vstack(self._section.rings), axis=0)
            inches = np.clip([5.5 * width / height, 8 * height / width], 2, [8, 5.5])
            self._figure.set_size_inches(inches[0] + 2, inches[1] + 1)
        elif query.grid_shape is None and domain.dim > 1:
            raise ValueError("--slice leaves one axis free, and such a curve needs --grid.")

    def save(self, estimator: Any, results: Results) -> None:
        ax = self._figure.add_subplot()
        if self._section is None:
            self._draw_curve(ax, results)
        elif self._query.grid_shape is None:
            self._draw_markers(ax, self._section, results["u"])
        else:
            self._draw_grid(ax, self._section, estimator, results["u"])
        self._write()

    def _draw_curve(self, ax: Any, results: Results) -> None:
        points = self._query.points
        order = np.lexsort(points.T)
        margin = _BAND_IN_STD * results["std"][order] if "std" in results else None
        style = {"marker": "o"} if self._query.grid_shape is None and len(points) < 100 else {}
        draw_profile(points[order], results["u"][order], margin, ax, style)

    def _draw_markers(self, ax: Any, section: Section, values: Floats) -> None:
        rows = np.random.default_rng(0).permutation(len(values))[:_MOST_MARKERS]
        flat = self._query.points[rows][:, section.plane]
        size = np.clip(6e4 / len(rows), 4, 60)
        markers = ax.scatter(*flat.T, c=values[rows], s=size, linewidths=0, zorder=2, clip_on=False)
        section.draw(ax, facecolor="0.96")
        if section.domain.dim > 2:
            ax.set_title(f"{ax.get_title()}, with all points projected on it", fontsize="medium")
        add_colorbar(ax, markers, "u")

    def _draw_grid(self, ax: Any, section: Section, estimator: Any, values: Floats) -> None:
        n = max(self._query.grid_shape or ())
        points = self._query.points
        if np.count_nonzero(np.subtract(self._query.grid_shape or (), 1)) > 2:
            # The slice need not be one of the grid's planes.
            resolution = int(np.clip(n, 40, 200))
            place: dict[str, Any] = {"plane": section.plane, "through": section.through}
            place["window"] = getattr(section.domain, "window", None)
            solution(estimator, ax=ax, resolution=resolution, **place)
            return
        flat_rim, rim = section.rim(np.ptp(points, axis=0).max() / n)
        flat = np.vstack([points[:, section.plane], flat_rim])
        values = np.append(values, estimator.predict(rim))
        draw_map(section, flat, np.vstack([points, rim]), values, ax, "u", {})


class SurfacePicture(FigureFile):
    """The boundary coloured by u: a solid from above and from below, or an outline."""

    def save(self, mesh: BoundaryMesh, values: Floats) -> None:
        draw_surface(self._figure, mesh, values)
        self._write()
