"""The solution on the boundary, and its picture."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._arguments import Floats, Integers, frozen
from .._optional import matplotlib_module
from .._storage import stored
from ._mesh import BoundaryMesh, bisected
from ._vtk import write_vtk

# A picture's facets are cut to this fraction of the diagonal, while they stay fewer than the limit.
_PICTURE_DETAIL = 0.02
_PICTURE_FACETS = 60_000


@dataclass(frozen=True, eq=False, init=False, repr=False)
class SurfaceSolution:
    """u on the boundary's triangles, or in 2-d its segments, from `WoSEstimator.on_surface`.

    Attributes
    ----------
    points : ndarray of shape (n, d)
        The facets' corners. Where parts meet, each has its own, with its own value.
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
        """Write ``u``, ``std`` and the parts to a ``.vtu`` or ``.vtk`` file, as for ParaView."""
        fields = {"u": self.value[:, None], "std": self.std[:, None]}
        write_vtk(Path(path), self._mesh.dataset(fields))

    def plot(self) -> Any:
        """A new matplotlib Figure of a solid from above and from below, or of an outline."""
        figure = matplotlib_module("pyplot").figure(layout="constrained")
        draw_surface(figure, self._mesh, self.value)
        return figure

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"mesh": self._mesh._asdict(), "value": self.value, "std": self.std}
        return stored(self, "wossurrogate", state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(BoundaryMesh(**state["mesh"]), state["value"], state["std"])


def draw_surface(figure: Any, mesh: BoundaryMesh, values: Floats) -> None:
    """Colour the boundary by the values at its vertices."""
    detail = _PICTURE_DETAIL * float(np.linalg.norm(np.ptp(mesh.vertices, axis=0)))
    valued = np.column_stack([mesh.vertices, values])[mesh.facets]
    valued = bisected(valued, detail, _PICTURE_FACETS)[0]
    draw = _draw_outline if mesh.vertices.shape[1] == 2 else _draw_solid
    draw(figure, valued[..., :-1], valued[..., -1].mean(axis=1))


def _draw_outline(figure: Any, corners: Floats, values: Floats) -> None:
    ax = figure.add_subplot(aspect="equal", xlabel="x", ylabel="y")
    style = {"linewidths": 4, "capstyle": "round"}
    lines = matplotlib_module("collections").LineCollection(corners, array=values, **style)
    ax.add_collection(lines)
    ax.autoscale()
    figure.colorbar(lines, ax.inset_axes((1.03, 0, 0.035, 1)), label="u")


def _draw_solid(figure: Any, corners: Floats, values: Floats) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    scale = matplotlib_module("cm").ScalarMappable()
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals @ [0.3, 0.5, 0.81]) / (np.linalg.norm(normals, axis=1) + 1e-300)
    colours = scale.to_rgba(values)
    colours[:, :3] *= 0.75 + 0.25 * light[:, None]
    low = corners.min(axis=(0, 1))
    high = corners.max(axis=(0, 1))
    figure.set_size_inches(11, 5)
    for place, view in enumerate([(25, -60), (-25, 120)], start=1):
        ax = figure.add_subplot(1, 2, place, projection="3d")
        style = {"facecolors": colours, "antialiased": False, "rasterized": True}
        ax.add_collection3d(Poly3DCollection(corners, linewidths=0, **style))
        for axis, ends in zip("xyz", zip(low, high, strict=True), strict=True):
            ax.set(**{f"{axis}lim": ends, f"{axis}label": axis})
        ax.locator_params(nbins=4)
        ax.set_box_aspect(high - low, zoom=0.9)
        ax.view_init(*view)
    figure.colorbar(scale, ax=figure.axes, label="u", shrink=0.7)
