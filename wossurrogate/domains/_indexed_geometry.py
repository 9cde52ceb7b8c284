"""The geometry that walks use in a mesh, or in a polygon with many sides."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._arguments import Floats, Integers
from ._cell_index import FAR, FLAT, NEAR, ROW, CellIndex
from ._cell_search import BEYOND, apply_signs, bound_far, bound_flat, locate, scan_near
from ._facet_search import cast, nearest
from ._faceted_geometry import TreeGeometry
from ._geometry import Geometry

# In space, a radius up to this much short of the distance saves more facets than it adds steps.
_SLACK = {2: 1.0, 3: 0.9}


class IndexedGeometry(Geometry):
    """Bounds from a cell index. The facet tree answers the few lanes that the cells cannot."""

    def __init__(self, surface: TreeGeometry) -> None:
        self.frame, self._surface, self._table = surface.frame, surface, surface.tree.table
        self._index = CellIndex(surface)
        self._cells = self._index.cells

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._bound(lanes, n, out)
        left = np.flatnonzero(np.isnan(out[:n]))
        if len(left):
            out[left] = nearest(self._surface.tree, lanes[:, left].T)[1]

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        index = self._index
        clamped = np.clip(lanes[:, :n], index.lower[:, None], index.upper[:, None], order="C")
        codes = self._bound(clamped, n, out)
        apply_signs(self._cells, self._table, self._centre_signs, clamped, codes, out)
        left = np.flatnonzero(np.isnan(out[:n]))
        if len(left):
            exact = np.empty(len(left))
            self._surface.clearance(clamped[:, left], len(left), exact)
            out[left] = exact
        # Past the index, the way to any facet goes on for at least the padding.
        gaps = np.abs(lanes[:, :n] - clamped)
        extra = (gaps * (gaps + 2 * index.padding[:, None])).sum(axis=0)
        np.copyto(out[:n], -np.sqrt(out[:n] ** 2 + extra), where=extra > 0)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        codes, queues = self._locate(lanes, n)
        chosen, unused = np.full(n, -1, dtype=np.int64), np.empty(n)
        for kind in (NEAR, FLAT):
            scan_near(self._cells, self._table, 1.0, lanes, codes, queues[kind], unused, chosen)
        left = np.flatnonzero(chosen < 0)
        if len(left):
            chosen[left] = nearest(self._surface.tree, lanes[:, left].T)[0]
        return self._surface.project(lanes, chosen)

    def _locate(self, lanes: Floats, n: int) -> tuple[Integers, list[Integers]]:
        codes, queues = np.empty(n, dtype=np.uint32), np.empty((4, n), dtype=np.uint32)
        sizes = locate(self._cells, lanes, n, codes, queues)
        return codes, [queue[:size] for queue, size in zip(queues, sizes, strict=True)]

    def _bound(self, lanes: Floats, n: int, out: Floats) -> Integers:
        """Write unsigned bounds, or NaN, and return the code of each lane's cell."""
        cells, table, unused = self._cells, self._table, np.empty(n, dtype=np.int64)
        codes, queues = self._locate(lanes, n)
        bound_far(cells, lanes, codes, queues[FAR], out)
        bound_flat(cells, table, self._index.flatness, lanes, codes, queues[FLAT], out)
        scan_near(cells, table, _SLACK[len(lanes)], lanes, codes, queues[NEAR], out, unused)
        out[queues[BEYOND]] = np.nan
        return codes

    @cached_property
    def _centre_signs(self) -> Integers:
        """At each cell's row, 1 if its centre is inside and -1 if not. Only Booleans need them."""
        signs = np.zeros(len(self._cells.records) // ROW, dtype=np.int8)
        signs[self._index.rows] = 2 * (cast(self._surface.tree, self._index.centres)[0] % 2) - 1
        return signs
