"""Which triangles meet at which edges."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..._arguments import Integers


class Edges:
    """The edges of triangles. Slot 3 f + k is the side of face f from its corner k to the next.

    Attributes
    ----------
    ends : ndarray of shape (e, 2)
        Vertex indices, the smaller first.
    counts : ndarray of shape (e,)
        How many faces meet at each edge.
    of_slot : ndarray of shape (3 m,)
        The edge of each slot.
    """

    def __init__(self, faces: Integers) -> None:
        starts = faces.ravel()
        stops = np.roll(faces, -1, axis=1).ravel()
        low = np.minimum(starts, stops)
        high = np.maximum(starts, stops)
        keys = low * (high.max(initial=0) + 1) + high
        self._slots = np.argsort(keys, kind="stable")
        is_first = np.diff(keys[self._slots], prepend=-1) != 0
        self._first = np.flatnonzero(is_first)
        self.counts = np.diff(self._first, append=len(keys))
        self.of_slot = np.empty(len(keys), dtype=np.int64)
        self.of_slot[self._slots] = np.cumsum(is_first) - 1
        self.ends = np.stack([low, high], axis=1)[self._slots[self._first]]

    @property
    def open(self) -> Integers:
        """The edges with an odd number of faces. A closed surface has none."""
        return np.flatnonzero(self.counts % 2)

    def slot_pairs(self) -> tuple[Integers, Integers]:
        """The two slots of each edge at which just two faces meet."""
        first = self._first[self.counts == 2]
        return self._slots[first], self._slots[first + 1]

    def slots_of(self, edges: Integers) -> tuple[Integers, Integers]:
        """Every slot of the given edges, and for each its place in `edges`."""
        counts = self.counts[edges]
        places = np.repeat(np.arange(len(edges)), counts)
        ranks = np.arange(len(places)) - (np.cumsum(counts) - counts)[places]
        return self._slots[self._first[edges][places] + ranks], places


def components(count: int, first: Integers, second: Integers) -> Integers:
    """A label for each of `count` items, equal for those that the pairs connect."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def first_equal_row(rows: np.ndarray) -> Integers:
    """For each row, the index of the first row that equals it."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    is_first = np.ones(len(rows), dtype=bool)
    is_first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    firsts = np.empty(len(rows), dtype=np.int64)
    firsts[order] = order[is_first][np.cumsum(is_first) - 1]
    return firsts


def rings_of_segments(segments: Integers) -> list[tuple[list[int], list[int]]]:
    """Each ring's vertices and the segment that leaves each. Every vertex has even degree."""
    pairs = segments.tolist()
    unused = {index for index, (start, end) in enumerate(pairs) if start != end}
    touching = defaultdict(list)
    for index in sorted(unused, reverse=True):
        for vertex in pairs[index]:
            touching[vertex].append(index)
    rings = []
    for vertex, _ in pairs:
        path: dict[int, int] = {}  # From each vertex passed to the segment that left it.
        while touching[vertex]:
            side = touching[vertex].pop()
            if side not in unused:
                continue
            unused.remove(side)
            path[vertex] = side
            vertex = sum(pairs[side]) - vertex
            if vertex in path:
                loop = []
                while vertex in path:
                    loop.append(path.popitem())
                rings.append(([step[0] for step in loop[::-1]], [step[1] for step in loop[::-1]]))
    return rings
