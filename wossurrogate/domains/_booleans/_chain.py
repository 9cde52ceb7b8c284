"""A Boolean expression as a chain of operations, each applied to the result of those before it.

Expressions that are built in a loop stay flat in this form, however long they grow.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from ..._arguments import Floats, Integers
from .._domain import Domain, PartGroups

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Leaf:
    """A shape at one place in a chain, and the Boolean's part index for each of the shape's own."""

    shape: Domain
    labels: Integers


class ChainStep(NamedTuple):
    """One of "|", "&" and "-", and what it applies. A chain starts with a "|" and a leaf."""

    operator: str
    operand: Leaf | tuple[ChainStep, ...]


Chain = tuple[ChainStep, ...]


def as_chain(operand: Leaf | Chain) -> Chain:
    return (ChainStep("|", operand),) if isinstance(operand, Leaf) else operand


def join(left: Chain, operator: str, right: Chain) -> Chain:
    """The chain for `left operator right`, without nesting wherever algebra allows."""
    first = right[0].operand
    rest = right[1:]
    if operator == "|":
        box = bounds_of(left) if rest else np.empty(0)
        is_flat = all(sign == "|" or (sign == "-" and are_apart(x, box)) for sign, x in rest)
    elif operator == "&":
        is_flat = all(sign != "|" for sign, _ in rest)
    else:
        is_flat = all(sign == "|" for sign, _ in rest)
        rest = tuple(ChainStep("-", operand) for _, operand in rest)
    if is_flat:
        return (*left, ChainStep(operator, first), *rest)
    if operator != "-" and len(left) == 1:
        return (*right, ChainStep(operator, left[0].operand))
    return (*left, ChainStep(operator, right))


def leaves_of(operand: Leaf | Chain) -> list[Leaf]:
    """Every leaf, in the order that `evaluate` takes their values."""
    if isinstance(operand, Leaf):
        return [operand]
    return [leaf for _, inner in operand for leaf in leaves_of(inner)]


def signs_of(operand: Leaf | Chain) -> list[int]:
    """For each leaf, 1 if the result grows with it, and -1 if it shrinks."""
    if isinstance(operand, Leaf):
        return [1]
    return [
        -sign if operator == "-" else sign
        for operator, inner in operand
        for sign in signs_of(inner)
    ]


def depth_of(operand: Leaf | Chain) -> int:
    """How many chains lie within one another."""
    return 0 if isinstance(operand, Leaf) else 1 + max(depth_of(inner) for _, inner in operand)


def shift_labels(chain: Chain, offset: int) -> Chain:
    """The same chain with `offset` added to every part index."""
    return map_leaves(chain, lambda leaf: Leaf(leaf.shape, leaf.labels + offset))


def map_leaves(chain: Chain, change: Callable[[Leaf], Leaf]) -> Chain:
    return tuple(
        ChainStep(operator, change(operand))
        if isinstance(operand, Leaf)
        else ChainStep(operator, map_leaves(operand, change))
        for operator, operand in chain
    )


def bounds_of(operand: Leaf | Chain) -> Floats:
    """Corners that hold the result. The lower may exceed the upper if that is empty."""
    if isinstance(operand, Leaf):
        return operand.shape.bounds
    lower, upper = bounds_of(operand[0].operand)
    for operator, other in operand[1:]:
        if operator != "-":
            low, high = bounds_of(other)
            lower = np.minimum(lower, low) if operator == "|" else np.maximum(lower, low)
            upper = np.maximum(upper, high) if operator == "|" else np.minimum(upper, high)
    return np.array([lower, upper])


def are_apart(operand: Leaf | Chain, bounds: Floats) -> bool:
    """Whether there is a gap between the operand's bounds and these."""
    lower, upper = bounds_of(operand)
    return bool(((lower > bounds[1]) | (upper < bounds[0])).any())


def evaluate(chain: Chain, values: Iterator[Floats]) -> Floats:
    """The chain's clearance from those of its leaves, whose arrays are overwritten."""
    first = next(values)
    for operator, operand in chain[1:]:
        other = next(values) if isinstance(operand, Leaf) else evaluate(operand, values)
        if operator == "-":
            np.negative(other, out=other)
        (np.maximum if operator == "|" else np.minimum)(first, other, out=first)
    return first


def evaluate_with_leaf(
    chain: Chain, values: Iterator[tuple[int, Floats]], tie: float
) -> tuple[Floats, Integers]:
    """`evaluate` for numbered values, with the number of the leaf that decides each result.

    Of leaves that differ by less than `tie`, as on a floor that two shapes share, the first wins.
    """
    number, first = next(values)
    deciders = np.full(len(first), number)
    for operator, operand in chain[1:]:
        numbers: int | Integers
        if isinstance(operand, Leaf):
            numbers, other = next(values)
        else:
            other, numbers = evaluate_with_leaf(operand, values, tie)
        if operator == "-":
            np.negative(other, out=other)
        wins = other > first + tie if operator == "|" else other < first - tie
        deciders += wins * (numbers - deciders)
        (np.maximum if operator == "|" else np.minimum)(first, other, out=first)
    return first, deciders


def clearance_of(chain: Chain, points: Floats) -> Floats:
    """The chain's clearance at users' points."""
    points = np.asfortranarray(points)
    return evaluate(chain, (leaf.shape.signed_distance_bound(points) for leaf in leaves_of(chain)))


def locate(chain: Chain, points: Floats, rounding: float) -> tuple[Floats, Integers]:
    """The chain's clearance at users' points, and the number of the leaf that decides it."""
    points = np.asfortranarray(points)
    values = (leaf.shape.signed_distance_bound(points) for leaf in leaves_of(chain))
    return evaluate_with_leaf(chain, enumerate(values), rounding)


def boxes_of(chain: Chain) -> Floats:
    """The bounds, of shape (k, 2, d), of the place that each operation can change."""
    boxes = np.array([bounds_of(operand) for _, operand in chain])
    boxes[[operator == "&" for operator, _ in chain]] = [[-np.inf], [np.inf]]
    return boxes


def fold(operand: Leaf | Chain, of_leaf: Callable[[Leaf], T], apply: Callable[[T, str, T], T]) -> T:
    """The result in some other form, such as a mesh, given that of a leaf and of an operation.

    The operands of a run of one operator are first joined in pairs, so that n of them cost
    n log n, although each operation takes time in proportion to its size.
    """
    if isinstance(operand, Leaf):
        return of_leaf(operand)
    result = fold(operand[0].operand, of_leaf, apply)
    for operator, run in groupby(operand[1:], key=lambda operation: operation.operator):
        values = [fold(inner, of_leaf, apply) for _, inner in run]
        while len(values) > 1:
            pairs = zip(values[::2], values[1::2], strict=False)
            joined = [apply(a, "&" if operator == "&" else "|", b) for a, b in pairs]
            values = joined + values[2 * len(joined) :]
        result = apply(result, operator, values[0])
    return result


class ShapeRecord(NamedTuple):
    """What a Boolean remembers of a shape that went into it, even once it has been merged."""

    kind: str
    name: str | None
    groups: PartGroups
    is_subtracted: bool

    @classmethod
    def of(cls, shape: Domain) -> ShapeRecord:
        kind = type(shape).__name__.lower().replace("signeddistance", "signed_distance")
        return cls(kind, shape.name, dict(shape._groups), False)

    def moved(self, offset: int, is_subtracted: bool) -> ShapeRecord:
        """The member in a larger Boolean, whose right operand it belongs to."""
        groups = {part: tuple(i + offset for i in group) for part, group in self.groups.items()}
        return ShapeRecord(self.kind, self.name, groups, self.is_subtracted != is_subtracted)

    @property
    def indices(self) -> set[int]:
        return {index for group in self.groups.values() for index in group}


def name_parts(members: Sequence[ShapeRecord], present: set[int]) -> dict[str, list[int]]:
    """The part indices that each name covers, among those that merging has left `present`.

    A plain name such as `x0_min` covers that part of every shape that has it, but passes over
    subtracted shapes, and then named ones, if others have it. A shape that has a name, or shares
    a part's name, is also reached as `pipe` or `box_1`, and its parts as `box_1.x0_min`.
    """
    plain = _plain_names(members)
    n_owners = Counter(part for member in members for part in member.groups)
    taken = {member.name for member in members} | set(n_owners)
    labelled: dict[str, set[int]] = defaultdict(set)
    counts: Counter[str] = Counter()
    for member in members:
        own = {part: group for part, group in member.groups.items() if part != member.name}
        label = member.name or _next_label(member.kind, counts, taken)
        if member.name is not None or any(n_owners[part] > 1 for part in own):
            for name, indices in _qualified(label, member.indices, own):
                labelled[name].update(indices)
    groups = plain | labelled
    return {name: sorted(group & present) for name, group in groups.items() if group & present}


def _plain_names(members: Sequence[ShapeRecord]) -> dict[str, set[int]]:
    best: dict[str, tuple[bool, bool]] = {}
    for member in members:
        for part in member.groups:
            best[part] = min(_rank(member), best.get(part, _rank(member)))
    given = {member.name for member in members}
    plain: dict[str, set[int]] = defaultdict(set)
    for member in members:
        for part, group in member.groups.items():
            if _rank(member) == best[part] and part not in given:
                plain[part].update(group)
    return plain


def _next_label(kind: str, counts: Counter[str], taken: Container[str | None]) -> str:
    while True:
        label = f"{kind}_{counts[kind]}"
        counts[kind] += 1
        if label not in taken:
            return label


def _qualified(label: str, whole: set[int], own: PartGroups) -> Iterator[tuple[str, Iterable[int]]]:
    """The names that reach one shape, and what each covers."""
    yield label, whole
    if len(own) > 1:
        yield from ((f"{label}.{part}", group) for part, group in own.items())


def _rank(member: ShapeRecord) -> tuple[bool, bool]:
    return member.is_subtracted, member.name is not None
