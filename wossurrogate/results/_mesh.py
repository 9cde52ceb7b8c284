"""The boundary's segments or triangles, cut finely enough to carry a solution."""

from __future__ import annotations

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from .._arguments import Floats, Integers
from ..domains import Domain, first_equal_row
from ..problems import Materials
from ._vtk import Dataset

MAX_FACETS = 10_000_000
# A corner's value is taken this fraction of the way to its facet's centre. Where two parts meet,
# each so gets its own value.
_INWARDS = 1e-6
# Up to this many parts each get an array that is 1 on them.
_MOST_MASKS = 100


class Foci(NamedTuple):
    """Places about which facets are small, and the longest side at each."""

    points: Floats
    lengths: Floats

    def lengths_for(self, corners: Floats, longest: float) -> Floats:
        """What each side may measure: about a focus's length plus half the distance from it."""
        middles = (corners + np.roll(corners, -1, axis=1)) / 2
        # With twice its length as a further coordinate, a focus is at hypot(distance, 2 length).
        tree = KDTree(np.column_stack([self.points, 2 * self.lengths]))
        distances = tree.query(np.pad(middles, [(0, 0), (0, 0), (0, 1)]))[0]
        return np.minimum(distances / 2, longest)


class BoundaryMesh(NamedTuple):
    """Facets as rows of vertices. Each has a part index, and the number of its name in `groups`.

    Parts and materials have vertices of their own. `points` holds the boundary point that stands
    for each vertex.
    """

    vertices: Floats
    points: Floats
    facets: Integers
    names: Integers
    indices: Integers
    groups: dict[str, tuple[int, ...]]
    materials: Integers | None = None

    @classmethod
    def of(
        cls,
        domain: Domain,
        spacing: float,
        materials: Materials | None = None,
        foci: Foci | None = None,
    ) -> Self:
        """The domain's facets, with no side longer than `spacing`."""
        corners, indices = domain.facets()
        numbers = np.zeros_like(indices)
        if materials is not None:
            cut = materials.partition.facets()
            corners = cut.corners[cut.other < 0]
            indices = cut.part[cut.other < 0]
            numbers = cut.material[cut.other < 0]
        corners, rows = bisected(corners, spacing, MAX_FACETS, foci)
        if _sides(corners).max() > spacing:
            raise ValueError(
                f"spacing {spacing:g} would cut the surface into over {MAX_FACETS:,} pieces. "
                "Raise it."
            )
        indices = indices[rows]
        dim = domain.dim
        keys = np.column_stack(
            [corners.reshape(-1, dim), indices.repeat(dim), numbers[rows].repeat(dim)]
        )
        first, facets = np.unique(first_equal_row(keys), return_inverse=True)
        vertices = keys[first, :dim]
        inner = vertices + _INWARDS * (corners[first // dim].mean(axis=1) - vertices)
        points = domain.closest_points(inner)[0]
        names = shown_parts(domain)[indices]
        mesh = cls(vertices, points, facets.reshape(-1, dim), names, indices, domain.part_groups())
        return mesh if materials is None else mesh._replace(materials=numbers[rows])

    def dataset(self, fields: dict[str, Floats]) -> Dataset:
        """With these columns of values at the vertices."""
        groups = self.groups
        dim = self.facets.shape[1]
        masked = groups if len(groups) <= _MOST_MASKS else {}
        masks: dict[str, Integers] = {
            name: np.isin(self.indices, masked[name]).astype(np.intp) for name in masked
        }
        names = {name: np.array([number, dim - 1]) for number, name in enumerate(groups)}
        vertices = np.pad(self.vertices, [(0, 0), (0, 3 - dim)])
        masks["part"] = self.names
        if self.materials is not None:
            masks["material"] = self.materials
        return Dataset(vertices, [self.facets], fields, masks, names)


def shown_parts(domain: Domain) -> Integers:
    """For each part index, the place in `parts` of its newest chosen name, or its most specific."""
    groups = domain.part_groups()
    names = np.zeros(len(domain.part_mask(None)), np.intp)
    by_size = sorted(enumerate(groups.values()), key=lambda item: (-len(item[1]), -item[0]))
    chosen = [(domain.parts.index(name), groups[name]) for name in domain.chosen_parts]
    for number, group in by_size + chosen:
        names[list(group)] = number
    return names


def _sides(corners: Floats) -> Floats:
    """The length from each corner to the next. Columns past the coordinates are left out."""
    places = corners[..., : corners.shape[1]]
    return np.linalg.norm(np.roll(places, -1, axis=1) - places, axis=2)


def bisected(
    corners: Floats, length: float, most: int, foci: Foci | None = None
) -> tuple[Floats, Integers]:
    """Halve the longest sides down to `length`, while under `most` facets. Also their origins.

    Whether a side is halved depends on that side alone, so neighbours end with the same corners.
    """
    origins = np.arange(len(corners))
    dim = corners.shape[1]
    while True:
        sides = _sides(corners)
        limits = length if foci is None else foci.lengths_for(corners, length)
        sides[sides <= limits] = 0
        rows = np.flatnonzero(sides.any(axis=1))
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
