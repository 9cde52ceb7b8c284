"""The picture that ``--plot`` saves."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import Floats
from .._optional import matplotlib_module
from .._storage import atomic_path
from ..domains import Domain
from ..plot import Section, Snapshot, add_colorbar, draw_map, draw_profile, solution
from ..problems import Materials
from ..results import draw_surface
from ._output import Results, check_target
from ._query import Query
from ._totals import Total

_MOST_MARKERS = 20_000
_MOST_CURVES = 10
_BAND_IN_STD = 2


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
            self._section = Section(domain, sorted(longest[:2]), through, materials)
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

    def _draw_markers(self, ax: Any, section: Section, values: Floats) -> None:
        rows = np.random.default_rng(0).permutation(len(values))[:_MOST_MARKERS]
        flat = self._query.points[rows][:, section.plane]
        size = np.clip(6e4 / len(rows), 4, 60)
        markers = ax.scatter(*flat.T, c=values[rows], s=size, linewidths=0, zorder=2, clip_on=False)
        section.draw(ax, facecolor="0.96")
        if section.domain.dim > 2:
            ax.set_title(f"{ax.get_title()}, with all points projected on it", fontsize="medium")
        add_colorbar(ax, markers, "u")

    def _draw_grid(self, ax: Any, section: Section, shot: Snapshot, values: Floats) -> None:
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

    def save(self, answers: list[tuple[Total, list[dict[str, Any]]]]) -> None:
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
