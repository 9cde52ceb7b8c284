"""Adds one shape to a long chain, at a cost that depends only on the shapes near it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arguments import Floats
from ._chain import Chain, Leaf, Operation, bounds_of, clearance_of, leaves_of
from ._merging import always_merges, find_partner, merge_pair, need_merging, tolerance_of
from ._near_pairs import meeting
from ._seams import Overlap, check_seams

# Shapes are near within this share of the new one's size, which is more than merging looks at.
_NEAR = 0.05
_WITNESSES = 256


class Growth(NamedTuple):
    """A chain without brackets, with what is needed to extend it.

    `reaches` holds the bounds of the place that each operation changes, and `witnesses` are
    points inside the result, which show that it is not empty.
    """

    chain: Chain
    overlaps: tuple[Overlap, ...]
    bounds: Floats
    rounding: float
    reaches: Floats
    witnesses: Floats

    @classmethod
    def of(
        cls, chain: Chain, overlaps: Sequence[Overlap], bounds: Floats, rounding: float
    ) -> Growth | None:
        leaves = [operand for _, operand in chain if isinstance(operand, Leaf)]
        if len(leaves) < len(chain):
            return None
        reaches = np.array([leaf.shape.bounds for leaf in leaves])
        acts_everywhere = [True, *(operator == "&" for operator, _ in chain[1:])]
        reaches[acts_everywhere] = [[-np.inf], [np.inf]]
        # Not a seed that users give: their holes would be centred on these very points.
        points = leaves[0].shape._sample(_WITNESSES, np.random.default_rng([len(chain), 1]))
        inside = points[clearance_of(chain, points) > rounding]
        return cls(chain, tuple(overlaps), bounds, rounding, reaches, inside)

    def with_one(self, operator: str, leaf: Leaf | Chain) -> Growth | None:
        """The chain with one more operation, or None if all of it must be looked at again."""
        if operator == "&" or not isinstance(leaf, Leaf):
            return None
        shape = leaf.shape
        witnesses = self.witnesses
        bounds = self.bounds
        if operator == "|":
            bounds = np.array(
                [np.minimum(bounds, shape.bounds)[0], np.maximum(bounds, shape.bounds)[1]]
            )
        elif (
            len(witnesses := witnesses[shape.signed_distance_bound(witnesses) < -self.rounding])
            == 0
        ):
            return None
        rounding = max(self.rounding, 2 * shape.rounding)
        grown = self._replace(bounds=bounds, rounding=rounding, witnesses=witnesses)
        size = float((shape.bounds[1] - shape.bounds[0]).max())
        near = meeting(self.reaches, shape.bounds, _NEAR * size + rounding).tolist()
        try:
            return grown._joined(Operation(operator, leaf), leaf, near)
        except ValueError:
            return None

    def _joined(self, operation: Operation, leaf: Leaf, near: list[int]) -> Growth | None:
        local = [self.chain[index] for index in near]
        leaves = [operand for _, operand in local if isinstance(operand, Leaf)]
        if not need_merging(leaves, [leaf]):
            reaches = np.concatenate([self.reaches, leaf.shape.bounds[None]])
            grown = self._replace(chain=(*self.chain, operation), reaches=reaches)
            return grown._checked([*near, len(self.chain)], len(self.chain))

        # The shape moves back to its partner, freely past those that are not near.
        chosen = [always_merges(other.shape) for other in leaves]
        partner = find_partner(local, chosen, operation) if sum(chosen) == 1 else None
        if partner is None:
            return None
        index = near[partner[0]]
        pair = (leaves[partner[0]], leaf)
        merged = merge_pair(pair[0], partner[1], leaf, tolerance_of(pair))
        if merged is None:
            return None
        chain = list(self.chain)
        reaches = self.reaches.copy()
        bounds = self.bounds
        chain[index] = Operation(chain[index].operator, merged)
        if np.isfinite(reaches[index]).all():
            reaches[index] = merged.shape.bounds
        if operation.operator == "-" and (merged.shape.bounds != pair[0].shape.bounds).any():
            bounds = bounds_of(tuple(chain))
        grown = self._replace(chain=tuple(chain), reaches=reaches, bounds=bounds)
        return grown._checked(near, index)

    def _checked(self, near: list[int], changed: int) -> Growth:
        """With the thin overlaps between the changed leaf and those near. Raises at a seam."""
        local = tuple(self.chain[index] for index in near)
        old = [x.shape for index, x in zip(near, leaves_of(local), strict=True) if index != changed]
        found = check_seams(local, [(old, ())], self.rounding) if old else ()
        if not found:
            return self
        depths = {(i, j): depth for i, j, depth in self.overlaps}
        for i, j, depth in found:
            depths[near[i], near[j]] = min(depth, depths.get((near[i], near[j]), np.inf))
        return self._replace(
            overlaps=tuple(Overlap(*pair, depth) for pair, depth in depths.items())
        )
