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
from ._views import EYES, View, draw_outline
from ._vtk import write_vtk

# An outline is cut to this fraction of its diagonal, while its segments stay fewer than the limit.
_PICTURE_DETAIL = 0.005
_PICTURE_FACETS = 60_000
_PICTURE_PIXELS = 700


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
