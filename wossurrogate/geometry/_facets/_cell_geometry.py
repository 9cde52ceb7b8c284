"""The geometry that walks use in a mesh, or in a polygon with many sides."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from .._geometry import Geometry
from ._cell_index import FAR, FLAT, NEAR, PLACE_SHIFT, ROW, SPLIT, build_cells
from ._cell_search import (
    bound_far,
    bound_flat,
    bound_near_roughly,
    locate,
    scan_near,
    select,
    trace_to_centres,
)
from ._tree_geometry import TreeGeometry
from ._tree_search import cast, nearest
from ._wide import single_table


class IndexedGeometry(Geometry):
    """Bounds from a cell index. The facet tree answers the few lanes that the cells cannot."""

    def __init__(self, surface: TreeGeometry, effort: int = 0) -> None:
        self.frame = surface.frame
        self._surface = surface
        self._table = surface.tree.table
        self.cost = 10.0 if len(self.frame.origin) == 2 else 30.0
        self._cells = cells = build_cells(surface, effort)
        self._box = np.array([cells.origin, cells.upper])
        self._padding = surface.walk_vertices.min(axis=0) - cells.origin
        if len(cells.origin) == 3:
            self._singles = single_table(
                self._table, self._box.mean(axis=0), 1 / cells.inverse_side
            )
        # At each record's row, 1 if its cell's centre is inside and -1 if not; 0 until needed.
        # Threads may fill in an entry twice, but with the same value.
        self._centre_signs = np.zeros(len(cells.records) // ROW, dtype=np.int8)

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._bound(lanes, self._locate(lanes, n), out)
        left = np.flatnonzero(np.isnan(out[:n]))
        if len(left):
            out[left] = nearest(self._surface.tree, lanes[:, left].T)[1]

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        clamped = np.clip(lanes[:, :n], *self._box[:, :, None], order="C")
        codes = self._locate(clamped, n)
        centres = np.empty_like(clamped)
        self._bound(clamped, codes, out)
        trace_to_centres(self._cells, self._table, clamped, codes, centres, out)
        out[:n] *= self._signs(codes, centres)
        left = np.flatnonzero(np.isnan(out[:n]))
        if len(left):
            exact = np.empty(len(left))
            self._surface.clearance(clamped[:, left], len(left), exact)
            out[left] = exact
        extra = self._extra_squares(lanes, clamped)
        np.copyto(out[:n], -np.sqrt(out[:n] ** 2 + extra), where=extra > 0)

    def radius_outside(self, lanes: Floats, n: int, out: Floats) -> None:
        clamped = np.clip(lanes[:, :n], *self._box[:, :, None], order="C")
        self.radius(clamped, n, out)
        np.sqrt(out[:n] ** 2 + self._extra_squares(lanes, clamped), out=out[:n])

    def _extra_squares(self, lanes: Floats, clamped: Floats) -> Floats:
        """Past the index, the way to any facet goes on for at least the padding."""
        gaps = np.abs(lanes[:, : clamped.shape[1]] - clamped)
        return (gaps * (gaps + 2 * self._padding[:, None])).sum(axis=0)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        codes = self._locate(lanes, n)
        chosen = np.full(n, -1, dtype=np.int64)
        for kind in (NEAR, FLAT):
            queue = _queue(codes, kind)
            scan_near(self._cells, self._table, lanes, codes, queue, np.empty(n), chosen)
        left = np.flatnonzero(chosen < 0)
        if len(left):
            chosen[left] = nearest(self._surface.tree, lanes[:, left].T)[0]
        return self._surface.project(lanes, chosen)

    def _locate(self, lanes: Floats, n: int) -> Integers:
        codes = np.empty(n, dtype=np.uint32)
        locate(self._cells, lanes, codes, np.empty((len(lanes) + 1, n), dtype=np.uint32))
        return codes

    def _bound(self, lanes: Floats, codes: Integers, out: Floats) -> None:
        """Write unsigned bounds, or NaN."""
        cells = self._cells
        table = self._table
        out[: len(codes)] = np.nan
        bound_far(cells, lanes, codes, _queue(codes, FAR), out)
        bound_flat(cells, table, lanes, codes, _queue(codes, FLAT), out)
        near = _queue(codes, NEAR)
        if len(lanes) == 3:
            near = near[: bound_near_roughly(cells, self._singles, lanes, codes, near, out)]
        scan_near(cells, table, lanes, codes, near, out, np.empty(len(codes), dtype=np.int64))

    def _signs(self, codes: Integers, centres: Floats) -> Integers:
        rows = codes >> PLACE_SHIFT
        unknown = np.flatnonzero((self._centre_signs[rows] == 0) & (codes != SPLIT))
        if len(unknown):
            unknown = unknown[np.unique(rows[unknown], return_index=True)[1]]
            hits = cast(self._surface.tree, centres[:, unknown].T)[0]
            self._centre_signs[rows[unknown]] = 2 * (hits % 2) - 1
        return self._centre_signs[rows]


def _queue(codes: Integers, kind: int) -> Integers:
    queue = np.empty_like(codes)
    return queue[: select(codes, kind, queue)]
