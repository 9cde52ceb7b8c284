"""An octree or quadtree whose cells answer distance queries without a search.

A *far* cell holds the squared distances at its corners. A *near* cell lists the facets round it,
sorted by their distance from its centre; it is *flat* if they all lie in one plane. A dense table
replaces the upper levels, so most queries find their cell with one look-up.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._arguments import Booleans, Floats, Integers
from ..._kernels import kernel
from ..._records import Record
from ._facets import in_space, local, measures, normals
from ._tree import TreeGeometry, list_facets, nearest

# A cell's code holds its kind in two bits, its level in five, and then its place: the row of its
# record, or of its first child.
FAR, NEAR, FLAT, SPLIT = range(4)
LEVEL_SHIFT = 2
PLACE_SHIFT = 7
DEPTH = 26
# Records start at multiples of this many numbers.
ROW = 8
# A cell is far if its centre is this many sides from the boundary.
FAR_SIDES = 1.4
# Stored distances are shortened by this fraction, more than single precision can add.
_SAFETY = 1e-6
_BATCH = 4096
# Uneven on purpose, so that no centre falls on a facet.
_PADDING = np.array([0.0831127, 0.0917353, 0.0773931])
_LONGEST_LIST = 63


@dataclass(frozen=True)
class CellRule:
    """The tuned numbers of the index. Lengths are in sides of a cell."""

    # A list reaches this far past the nearest facet, if it has room. A cell whose list is cut off
    # before `crowded` is split whatever its size, as the tree would have to answer for it.
    list_radius: float = 1.05
    crowded: float = 0.7
    # Beyond this a far cell's bound is within 1%. Nearer, its shortfall counts as `far_work`
    # facets over the squared distance.
    distant: float = 4.0
    far_work: float = 6.0
    # In 2-d and 3-d, from timing whole walks: the work for which a cell of an average facet's size
    # is split, and the number of facets past which cells get no finer.
    worthwhile: tuple[float, float] = (30.0, 100.0)
    most_effort: tuple[int, int] = (40_000, 300_000)
    # Limits on memory.
    most_cells: int = 1_500_000
    largest_top: int = 2**22


class Octree(NamedTuple):
    """What the queries read. Lengths in records are in units of the cell's side."""

    origin: tuple[float, ...]
    upper: tuple[float, ...]
    inverse_side: float  # of the root
    flatness: float  # how far the facets of a flat cell may be from one plane
    top_level: int
    top_shape: tuple[int, ...]
    top: NDArray[np.uint32]  # the codes of a dense grid at top_level, flattened, then SPLIT
    children: NDArray[np.uint32]
    # Far: one number a corner. Near or flat: (reach, count), then `count` pairs (distance, facet).
    # Every facet that is not listed is at least `reach` from the centre.
    records: NDArray[np.float32]
    record_integers: NDArray[np.uint32]  # the same memory


@dataclass(frozen=True, eq=False)
class _Lists(Record):
    """What surrounds the centres of some cells, in units of their side."""

    distances: Floats
    counts: Integers  # 0 for a far cell
    is_flat: Booleans
    is_crowded: Booleans  # the longest list reaches only a small part of the cell


class OctreeBuilder:
    """Splits cells one level at a time, those that gain most first, within a budget.

    They cover the surface's bounding box and a little more, and are as fine as `effort` facets
    would get, if the surface has fewer.
    """

    def __init__(self, surface: TreeGeometry, effort: int, rule: CellRule) -> None:
        self._rule = rule
        vertices = surface.walk_vertices
        facets = surface.facets
        self._tree = surface.tree
        self._vertices = in_space(vertices)
        self._facets = facets
        self._normals = normals(surface.tree.table)
        self._area = float(measures(vertices[facets]).sum())
        self._dim = dim = vertices.shape[1]
        padding = _PADDING[:dim] * np.ptp(vertices, axis=0)
        self._lower = vertices.min(axis=0) - padding
        self._upper = vertices.max(axis=0) + padding
        self._side = 1.0001 * float((self._upper - self._lower).max())
        self._offsets = np.array(list(product((0, 1), repeat=dim)))
        self._flatness = 64 * float(np.finfo(np.float64).eps) * self._side
        # Small shapes get more cells for each facet, as these cost them little.
        effort = max(effort, len(facets) + min(30 * len(facets), 20_000))
        self._effort = min(effort, rule.most_effort[dim - 2])
        # Resized in place, as a copy would double the peak memory. So no view of it is kept.
        self._records = np.empty((0, ROW), dtype=np.float32)

    def build(self) -> Octree:
        levels: list[Integers] = []
        places = np.zeros((1, self._dim), dtype=np.int64)
        total = 1
        # Only long thin facets use all of these, and more would slow set-up for little gain.
        most = min(2000 + 8 * self._effort, 60_000 + 5 * self._effort, self._rule.most_cells)
        while len(places):
            level = len(levels)
            # No level takes all that is left, or nothing would remain for small features.
            quota = int(0.8 * (most - total)) // 2**self._dim if level < DEPTH else 0
            codes = self._classify(places, self._side / 2**level, quota)
            split = np.flatnonzero(codes == SPLIT)
            codes[split] |= (total + 2**self._dim * np.arange(len(split))) << PLACE_SHIFT
            levels.append(codes | level << LEVEL_SHIFT)
            places = (2 * places[split, None] + self._offsets).reshape(-1, self._dim)
            total += len(places)
        children = np.concatenate(levels).astype(np.uint32)
        top_level, top = self._top_table(children, len(levels))
        self._store(np.zeros((3, ROW), dtype=np.float32))  # Queries look ahead, by less than this.
        records = self._records.ravel()
        return Octree(
            origin=tuple(map(float, self._lower)),
            upper=tuple(map(float, self._upper)),
            inverse_side=1 / self._side,
            flatness=self._flatness,
            top_level=top_level,
            top_shape=top.shape,
            top=np.append(top, np.uint32(SPLIT)).astype(np.uint32, copy=False),
            children=children,
            records=records,
            record_integers=records.view(np.uint32),
        )

    def _top_table(self, children: Integers, depth: int) -> tuple[int, Integers]:
        top = children[:1].reshape((1,) * self._dim)
        level = 0
        while level + 1 < depth:
            shape = np.ceil((self._upper - self._lower) / self._side * 2 ** (level + 1) + 1e-6)
            if shape.prod() > min(16 * len(children), self._rule.largest_top):
                break
            finer = np.empty([2 * size for size in top.shape], dtype=np.uint32)
            is_split = top & 3 == SPLIT
            first = top[is_split] >> PLACE_SHIFT
            for child, offset in enumerate(self._offsets):
                block = finer[tuple(slice(start, None, 2) for start in offset)]
                block[...] = top
                block[is_split] = children[first + child]
            top = finer[tuple(slice(int(size)) for size in shape)]
            level = level + 1
        return level, top

    def _classify(self, places: Integers, side: float, quota: int) -> Integers:
        """Store the level's leaves, and return each cell's code without its level."""
        centres = self._lower + side * (places + 0.5)
        codes = np.zeros(len(places), dtype=np.int64)
        used = np.flatnonzero((centres - 0.5001 * side <= self._upper).all(axis=1))
        first_row = len(self._records)
        batches = [
            self._list_facets(centres[used[start : start + _BATCH]], side)
            for start in range(0, len(used), _BATCH)
        ]
        lists = _Lists.joined(*batches)
        merit = self._merit(lists, side)
        split = np.zeros(len(used), dtype=bool)
        split[np.argsort(-merit, kind="stable")[: min(quota, int((merit > 1).sum()))]] = True
        codes[used[split]] = SPLIT

        near = (lists.counts > 0) & ~split
        far = used[(lists.counts == 0) & ~split]
        sizes = _rows_for(lists.counts)
        self._keep_rows(first_row, np.repeat(near, sizes))
        rows = first_row + np.cumsum(sizes[near]) - sizes[near]
        codes[used[near]] = rows << PLACE_SHIFT | np.where(lists.is_flat[near], FLAT, NEAR)
        codes[far] = (len(self._records) + np.arange(len(far))) << PLACE_SHIFT | FAR
        self._store(self._corners(places[far], side))
        return codes

    def _merit(self, lists: _Lists, side: float) -> Floats:
        """Above 1 for a cell that is worth splitting: many walks enter it, and it is slow."""
        fraction = self._effort * side ** (self._dim - 1) / self._area
        # A far cell's bound is a few per cent short, which costs steps. A flat cell's list is
        # read only once a walk.
        shortfall = self._rule.far_work / np.maximum(lists.distances, 1) ** 2
        shortfall[lists.distances >= self._rule.distant] = 0.0
        work = np.where(lists.is_flat, lists.counts / 16, lists.counts - (self._dim - 1.0))
        merit = fraction * np.where(lists.counts == 0, shortfall, work)
        merit /= self._rule.worthwhile[self._dim - 2]
        return np.where(lists.is_crowded, 4 * np.maximum(merit, 1.0), merit)

    def _store(self, rows: NDArray[np.float32]) -> None:
        count = len(self._records)
        self._records.resize((count + len(rows), ROW), refcheck=False)
        self._records[count:] = rows

    def _keep_rows(self, first: int, is_kept: Booleans) -> None:
        """Close the gaps that the rows from `first` on leave where they are not kept."""
        kept = first + np.flatnonzero(is_kept)
        for start in range(0, len(kept), _BATCH):
            rows = self._records.take(kept[start : start + _BATCH], axis=0)
            self._records[first + start : first + start + len(rows)] = rows
        self._records.resize((first + len(kept), ROW), refcheck=False)

    def _corners(self, places: Integers, side: float) -> NDArray[np.float32]:
        """The records of far cells. Neighbours share corners, so each is measured once."""
        corners = (places[:, None] + self._offsets).reshape(-1, self._dim)
        keys = corners[:, 0]
        span = int(corners.max(initial=0)) + 1
        for column in corners.T[1:]:
            if int(keys.max(initial=0)) * span > 2**62:
                keys = np.unique(keys, return_inverse=True)[1]
            keys = keys * span + column
        keys = np.unique(keys, return_inverse=True)[1]
        distinct = np.empty((keys.max(initial=-1) + 1, self._dim))
        distinct[keys] = corners
        squares = (nearest(self._tree, self._lower + side * distinct, in_order=True)[1] / side) ** 2
        records = np.zeros((len(places), ROW), dtype=np.float32)
        records[:, : 2**self._dim] = (1 - _SAFETY) * squares[keys].reshape(-1, 2**self._dim)
        return records

    def _list_facets(self, centres: Floats, side: float) -> _Lists:
        """Store a list for each centre that is near the boundary."""
        rule = self._rule
        distances = nearest(self._tree, centres, rule.distant * side, in_order=True)[1] / side
        near = np.flatnonzero(distances < FAR_SIDES)
        limits = side * (distances[near] + rule.list_radius)
        lists, listed = list_facets(self._tree, centres[near], limits, _LONGEST_LIST)
        counts = np.zeros(len(centres), dtype=np.int64)
        is_flat, is_crowded = np.zeros((2, len(centres)), dtype=bool)
        counts[near] = lists[:, 0]
        is_flat[near] = _are_flat(
            self._tree.table, self._normals, self._vertices, self._facets, lists, self._flatness / 2
        )
        is_crowded[near] = listed[:, 0] / side < distances[near] / 2 + rule.crowded
        used = np.arange(_LONGEST_LIST + 1) < ROW // 2 * _rows_for(lists[:, :1])
        records = np.empty((used.sum(), 2), dtype=np.float32)
        records[:, 0] = listed[used] * ((1 - _SAFETY) / side) - _SAFETY
        records.view(np.uint32)[:, 1] = lists[used]
        self._store(records.reshape(-1, ROW))
        return _Lists(distances, counts, is_flat, is_crowded)


def _rows_for(counts: Integers) -> Integers:
    """The rows that lists of these lengths fill, with their headers; none for an empty list."""
    return np.where(counts > 0, counts // (ROW // 2) + 1, 0)


@kernel
def _are_flat(
    table: Floats,
    normal: Floats,
    vertices: Floats,
    facets: Integers,
    lists: Integers,
    tolerance: float,
) -> Booleans:
    """Whether each list is whole, and lies in the plane of its first facet. Vertices are 3-d."""
    is_flat = np.empty(len(lists), np.bool_)
    for i in range(len(lists)):
        is_flat[i] = lists[i, 0] < _LONGEST_LIST
        first = lists[i, 1]
        rank = 2
        while is_flat[i] and rank <= lists[i, 0]:
            other = lists[i, rank]
            for k in range(facets.shape[1]):
                vertex = facets[other, k]
                corner = (vertices[vertex, 0], vertices[vertex, 1], vertices[vertex, 2])
                is_flat[i] &= abs(local(table, first, corner)[2]) <= tolerance
            # A polygon's slit goes out and back, and past its tip the line is no boundary.
            alignment = normal[first, 0] * normal[other, 0] + normal[first, 1] * normal[other, 1]
            is_flat[i] &= facets.shape[1] == 3 or alignment > 0.0
            rank += 1
    return is_flat
