"""``--surface``: the solution at the corners of the boundary's triangles or sides."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from .._storage import atomic_path
from ..domains import Domain, boundary_facets, first_equal_row
from ..plot import add_colorbar, matplotlib_module
from ..tables import axis_names, naming
from ._output import Results, check_target
from ._picture import SUFFIXES
from ._query import Query, Surface

MAX_FACETS = 10_000_000
# A corner's value is taken this share of the way to its facet's centre. Where two parts meet, each
# so gets its own value.
_INWARDS = 1e-6
# A picture's facets are cut to this share of the diagonal, while they stay fewer than the limit.
_PICTURE_DETAIL = 0.02
_PICTURE_FACETS = 60_000


def from_surface(domain: Domain, spacing: float | None) -> Query:
    """The corners of the facets, cut to `spacing` if given. Parts have corners of their own."""
    with naming("--surface"):
        corners, indices = boundary_facets(domain)
    if spacing is not None:
        corners, rows = _bisected(corners, spacing, MAX_FACETS)
        if _sides(corners).max() > spacing:
            raise ValueError(
                f"--spacing {spacing:g} would cut the surface into over {MAX_FACETS:,} pieces. "
                "Raise it."
            )
        indices = indices[rows]
    groups = domain.part_groups()
    dim = domain.dim
    names = np.zeros(1 + max(map(max, groups.values())), np.intp)
    by_size = sorted(enumerate(groups.values()), key=lambda item: (-len(item[1]), -item[0]))
    for number, group in by_size:
        names[list(group)] = number

    keys = np.column_stack([corners.reshape(-1, dim), indices.repeat(dim)])
    first, facets = np.unique(first_equal_row(keys), return_inverse=True)
    vertices = keys[first, :dim]
    inner = vertices + _INWARDS * (corners[first // dim].mean(axis=1) - vertices)
    parts = np.array(list(groups), np.dtypes.StringDType())[names[indices[first // dim]]]
    columns = [*zip(axis_names(dim), vertices.T, strict=True), ("part", parts)]
    surface = Surface(vertices, facets.reshape(-1, dim), names[indices], indices, groups)
    return Query(domain.closest_points(inner)[0], columns, surface=surface)


def _sides(corners: Floats) -> Floats:
    """The length from each corner to the next. Columns past the coordinates are left out."""
    places = corners[..., : corners.shape[1]]
    return np.linalg.norm(np.roll(places, -1, axis=1) - places, axis=2)


def _bisected(corners: Floats, length: float, most: int) -> tuple[Floats, Integers]:
    """Halve the longest sides down to `length`, while under `most` facets. Also their origins."""
    origins = np.arange(len(corners))
    dim = corners.shape[1]
    while True:
        sides = _sides(corners)
        rows = np.flatnonzero(sides.max(axis=1) > length)
        # A side that is n times too long ends in at least n pieces.
        if len(rows) == 0 or len(corners) + len(rows) > most or sides.max() > most * length:
            return corners, origins
        start = sides[rows].argmax(axis=1)
        halves = corners[rows]
        corners = corners.copy()
        middles = (corners[rows, start] + corners[rows, (start + 1) % dim]) / 2
        corners[rows, start] = halves[np.arange(len(rows)), (start + 1) % dim] = middles
        corners = np.concatenate([corners, halves])
        origins = np.append(origins, origins[rows])


class SurfacePicture:
    """The boundary coloured by u: a solid from above and from below, or an outline."""

    def __init__(self, path: Path, surface: Surface, inputs: list[Any]) -> None:
        check_target(path, "--plot", SUFFIXES, inputs)
        self._figure = matplotlib_module("figure").Figure(layout="constrained")
        self._path = path
        self._surface = surface

    def save(self, estimator: Any, results: Results) -> None:
        vertices = self._surface.vertices
        facets = self._surface.facets
        detail = _PICTURE_DETAIL * float(np.linalg.norm(np.ptp(vertices, axis=0)))
        valued = np.column_stack([vertices, results["u"]])[facets]
        valued = _bisected(valued, detail, _PICTURE_FACETS)[0]
        draw = self._draw_outline if vertices.shape[1] == 2 else self._draw_solid
        draw(valued[..., :-1], valued[..., -1].mean(axis=1))
        with atomic_path(self._path) as scratch:
            self._figure.savefig(scratch, dpi=150, bbox_inches="tight")

    def _draw_outline(self, corners: Floats, values: Floats) -> None:
        ax = self._figure.add_subplot(aspect="equal", xlabel="x", ylabel="y")
        style = {"linewidths": 4, "capstyle": "round"}
        lines = matplotlib_module("collections").LineCollection(corners, array=values, **style)
        ax.add_collection(lines)
        ax.autoscale()
        add_colorbar(ax, lines, "u")

    def _draw_solid(self, corners: Floats, values: Floats) -> None:
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        scale = matplotlib_module("cm").ScalarMappable()
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        light = np.abs(normals @ [0.3, 0.5, 0.81]) / (np.linalg.norm(normals, axis=1) + 1e-300)
        colours = scale.to_rgba(values)
        colours[:, :3] *= 0.75 + 0.25 * light[:, None]
        low = self._surface.vertices.min(axis=0)
        high = self._surface.vertices.max(axis=0)
        self._figure.set_size_inches(11, 5)
        for place, view in enumerate([(25, -60), (-25, 120)], start=1):
            ax = self._figure.add_subplot(1, 2, place, projection="3d")
            style = {"facecolors": colours, "antialiased": False, "rasterized": True}
            ax.add_collection3d(Poly3DCollection(corners, linewidths=0, **style))
            for axis, ends in zip("xyz", zip(low, high, strict=True), strict=True):
                ax.set(**{f"{axis}lim": ends, f"{axis}label": axis})
            ax.locator_params(nbins=4)
            ax.set_box_aspect(high - low, zoom=0.9)
            ax.view_init(*view)
        self._figure.colorbar(scale, ax=self._figure.axes, label="u", shrink=0.7)
