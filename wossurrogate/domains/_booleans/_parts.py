"""Names for the parts of a Boolean, chosen so that those of its shapes never clash."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .._domain import Domain, PartGroups


class Member(NamedTuple):
    """What a Boolean remembers of a shape that went into it, even once it has been merged."""

    kind: str
    name: str | None
    groups: PartGroups
    is_subtracted: bool

    @classmethod
    def of(cls, shape: Domain) -> Member:
        kind = type(shape).__name__.lower().replace("signeddistance", "signed_distance")
        return cls(kind, shape.name, shape.part_groups(), False)

    def moved(self, offset: int, is_subtracted: bool) -> Member:
        """The member in a larger Boolean, whose right operand it belongs to."""
        groups = {part: tuple(i + offset for i in group) for part, group in self.groups.items()}
        return Member(self.kind, self.name, groups, self.is_subtracted != is_subtracted)

    @property
    def indices(self) -> set[int]:
        return {index for group in self.groups.values() for index in group}


def name_parts(members: Sequence[Member], present: set[int]) -> dict[str, list[int]]:
    """The part indices that each name covers, among those that merging has left `present`.

    A plain name such as `x0_min` covers that part of every shape that has it, but passes over
    subtracted shapes, and then named ones, if others have it. A shape that has a name, or shares
    a part's name, is also reached as `pipe` or `box_1`, and its parts as `box_1.x0_min`.
    """
    ranks: dict[str, list[tuple[bool, bool]]] = {}
    for member in members:
        for part in member.groups:
            ranks.setdefault(part, []).append(_rank(member))
    best = {part: min(found) for part, found in ranks.items()}
    given = {member.name for member in members}

    plain: dict[str, set[int]] = {}
    labelled: dict[str, set[int]] = {}
    counts: Counter[str] = Counter()
    for member in members:
        own = {part: group for part, group in member.groups.items() if part != member.name}
        for part, group in own.items():
            if _rank(member) == best[part] and part not in given:
                plain.setdefault(part, set()).update(group)
        label = member.name
        while label is None or (member.name is None and (label in given or label in ranks)):
            label = f"{member.kind}_{counts[member.kind]}"
            counts[member.kind] += 1
        if member.name is not None or any(len(ranks[part]) > 1 for part in own):
            labelled.setdefault(label, set()).update(member.indices)
            for part, group in own.items() if len(own) > 1 else ():
                labelled.setdefault(f"{label}.{part}", set()).update(group)
    groups = plain | labelled
    return {name: sorted(group & present) for name, group in groups.items() if group & present}


def _rank(member: Member) -> tuple[bool, bool]:
    return member.is_subtracted, member.name is not None
