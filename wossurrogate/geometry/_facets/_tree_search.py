"""Searches of a facet tree: the nearest facet, crossings of a ray, and contacts of a segment."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import inlined, kernel
from ._table import Vector, contact, crossing, in_space, squared_distance, turned
from ._tree import HALF_WIDTH, MIDDLE, STACK_SIZE, Tree
from ._wide import prefetch

# Rays along this direction meet no edge of any shape that was not built for the purpose.
OBLIQUE = np.array([0.5383216941470391, 0.3141927650381143, 0.7819463802571977])
# Points per call of a kernel, so that Ctrl-C is prompt.
_BATCH = 65536


def nearest(
    tree: Tree, points: Floats, limit: float | Floats = np.inf, *, in_order: bool = False
) -> tuple[Integers, Floats]:
    """The facet nearest to each point and the distance to it; `limit` if none is that near.

    `in_order` starts each search from the last answer. That is faster for points that follow
    each other closely, but lets their order decide between facets that are equally near.
    """
    points = in_space(points)
    facets = np.zeros(len(points), dtype=np.int64)
    squares = np.full(len(points), limit**2)
    for start in range(0, len(points), _BATCH):
        rows = slice(start, start + _BATCH)
        _improve(tree, points[rows], in_order, facets[rows], squares[rows], *stacks())
    return facets, np.sqrt(squares)


def cast(
    tree: Tree,
    starts: Floats,
    directions: Floats | None = None,
    *,
    own: Integers | None = None,
    groups: Integers | None = None,
) -> tuple[Integers, Floats]:
    """How many facets each ray crosses, and how far along it the first one is.

    A ray ignores the facet `own`, and with `groups`, one label per facet, that facet's group too.
    """
    count, dim = starts.shape
    if directions is None:
        directions = np.broadcast_to(OBLIQUE[:dim], starts.shape)
    own = np.full(count, -1, dtype=np.int64) if own is None else own.astype(np.int64)
    groups = np.empty(0, dtype=np.int64) if groups is None else groups.astype(np.int64)
    starts = in_space(starts)
    directions = in_space(directions)
    hits = np.empty(count, dtype=np.int64)
    first = np.empty(count)
    for start in range(0, count, _BATCH):
        rows = slice(start, start + _BATCH)
        rays = starts[rows], directions[rows], own[rows]
        _cast(tree, *rays, groups, hits[rows], first[rows], stacks()[0])
    return hits, first


def contacts(
    tree: Tree, starts: Floats, ends: Floats, thickness: float, margin: float
) -> Iterator[tuple[Integers, Integers, Floats]]:
    """Batches of segments, the facets that they meet, and the spans of `contact`."""
    starts, steps = in_space(starts), in_space(ends - starts)
    capacity = len(tree.table) + _BATCH
    done = 0
    while done < len(starts):
        pairs = np.empty((capacity, 2), dtype=np.int64)
        spans = np.empty((capacity, 2))
        stop = min(done + _BATCH, len(starts))
        segments = starts[:stop], steps[:stop]
        done, count = _meet(tree, *segments, done, thickness, margin, pairs, spans, stacks()[0])
        yield pairs[:count, 0], pairs[:count, 1], spans[:count]


def stacks() -> tuple[Integers, Floats]:
    return np.empty(STACK_SIZE, dtype=np.int64), np.empty(STACK_SIZE)


@inlined
def squared_gap(boxes: Floats, node: int, point: Vector) -> float:
    """The squared distance from a point to a node's box."""
    u, v, w = turned(boxes, node, point)
    u = max(abs(u - boxes[node, MIDDLE]) - boxes[node, HALF_WIDTH], 0.0)
    v = max(abs(v - boxes[node, MIDDLE + 1]) - boxes[node, HALF_WIDTH + 1], 0.0)
    w = max(abs(w - boxes[node, MIDDLE + 2]) - boxes[node, HALF_WIDTH + 2], 0.0)
    return u * u + v * v + w * w


@inlined
def meets_box(
    boxes: Floats, node: int, start: Vector, step: Vector, end: float, margin: float
) -> bool:
    low = 0.0
    high = end
    start = turned(boxes, node, start)
    step = turned(boxes, node, step)
    for axis in range(3):
        offset = boxes[node, MIDDLE + axis] - start[axis]
        inverse = 1.0 / step[axis]
        width = boxes[node, HALF_WIDTH + axis] + margin
        # Parallel to a slab, these are infinite: of opposite signs inside it, and equal outside.
        first = (offset - width) * inverse
        second = (offset + width) * inverse
        low = max(low, min(first, second))
        high = min(high, max(first, second))
    return (low <= high) & (low < np.inf)


@kernel
def _improve(
    tree: Tree,
    points: Floats,
    in_order: bool,
    facets: Integers,
    squares: Floats,
    stack: Integers,
    gaps: Floats,
) -> None:
    """Replace each facet and squared distance by the nearest, where that is nearer."""
    table, boxes, links = tree
    for i in range(len(points)):
        point = (points[i, 0], points[i, 1], points[i, 2])
        stack[0] = 0
        gaps[0] = 0.0
        top = 1
        best = squares[i]
        if in_order and i > 0:
            facets[i] = facets[i - 1]
            best = min(best, squared_distance(table, facets[i], point))
        while top > 0:
            top -= 1
            if gaps[top] >= best:
                continue
            first = links[stack[top], 0]
            size = links[stack[top], 1]
            # In a large tree the time goes in waiting for memory, so all is asked for at once.
            for column in range(first * table.shape[1], (first + size) * table.shape[1], 8):
                prefetch(table, column)
            for facet in range(first, first + size):
                square = squared_distance(table, facet, point)
                if square < best:
                    best = square
                    facets[i] = facet
            if size == 0:
                for child in (first, first + 1):
                    if links[child, 1] == 0:
                        prefetch(links, 2 * links[child, 0])
                        for column in range(0, 40, 8):
                            prefetch(boxes, links[child, 0] * boxes.shape[1] + column)
                left = squared_gap(boxes, first, point)
                right = squared_gap(boxes, first + 1, point)
                stack[top] = first + (left < right)
                gaps[top] = max(left, right)
                stack[top + 1] = first + (left >= right)
                gaps[top + 1] = min(left, right)
                top += 2
        squares[i] = best


@kernel
def _cast(
    tree: Tree,
    starts: Floats,
    directions: Floats,
    own: Integers,
    groups: Integers,
    hits: Integers,
    first_hits: Floats,
    stack: Integers,
) -> None:
    table, boxes, links = tree
    for i in range(len(starts)):
        start = (starts[i, 0], starts[i, 1], starts[i, 2])
        direction = (directions[i, 0], directions[i, 1], directions[i, 2])
        stack[0] = 0
        top = 1
        hits[i] = 0
        first_hits[i] = np.inf
        while top > 0:
            top -= 1
            if not meets_box(boxes, stack[top], start, direction, np.inf, 0.0):
                continue
            first = links[stack[top], 0]
            size = links[stack[top], 1]
            for facet in range(first, first + size):
                t = crossing(table, facet, start, direction)
                ignored = groups[facet] == groups[own[i]] if len(groups) else facet == own[i]
                if t < np.inf and not ignored:
                    hits[i] += 1
                    first_hits[i] = min(first_hits[i], t)
            if size == 0:
                stack[top] = first
                stack[top + 1] = first + 1
                top += 2


@kernel
def _meet(
    tree: Tree,
    starts: Floats,
    steps: Floats,
    done: int,
    thickness: float,
    margin: float,
    pairs: Integers,
    spans: Floats,
    stack: Integers,
) -> tuple[int, int]:
    """Go on from segment `done` while there is room. Returns the segments and contacts so far."""
    table, boxes, links = tree
    count = 0
    reach = thickness + 2 * max(margin, 0.0)
    while done < len(starts) and count + len(table) <= len(pairs):
        start = (starts[done, 0], starts[done, 1], starts[done, 2])
        step = (steps[done, 0], steps[done, 1], steps[done, 2])
        stack[0] = 0
        top = 1
        while top > 0:
            top -= 1
            if not meets_box(boxes, stack[top], start, step, 1.0, reach):
                continue
            first = links[stack[top], 0]
            size = links[stack[top], 1]
            for facet in range(first, first + size):
                low, high = contact(table, facet, start, step, thickness, margin)
                if low <= high:
                    pairs[count, 0] = done
                    pairs[count, 1] = facet
                    spans[count, 0] = low
                    spans[count, 1] = high
                    count += 1
            if size == 0:
                stack[top] = first
                stack[top + 1] = first + 1
                top += 2
        done += 1
    return done, count
