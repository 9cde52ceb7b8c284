"""What keeps a small or damaged file from costing unbounded time or memory in a library."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

Key = TypeVar("Key", bound=Hashable)

# A scene can repeat a mesh any number of times, so a small file may stand for a huge surface.
MAX_TRIANGLES = 50_000_000
MAX_COPIES = 200_000


def expanded_size(
    root: Key, sizes: Mapping[Key, int], members: Mapping[Key, Sequence[tuple[Key, int]]]
) -> int:
    """The size of `root` with all that it refers to. `members` gives keys and numbers of copies."""
    graph = {key: [member for member, _ in own] for key, own in members.items()}
    totals: dict[Key, int] = {}
    try:
        for key in TopologicalSorter({root: [], **graph}).static_order():
            inner = sum(totals[member] * count for member, count in members.get(key, ()))
            totals[key] = min(sizes.get(key, 0) + inner, 10**18)
    except CycleError:
        raise ValueError("the file is damaged: one of its objects contains itself.") from None
    return totals[root]


def refuse_more(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"the file expands to {count:,} {what}, and the limit is {limit:,}.")


@contextmanager
def blaming(library: str, *passed: type[Exception]) -> Iterator[None]:
    """Libraries let out whatever a damaged file causes. Errors of the `passed` types are ours."""
    try:
        yield
    except passed:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise ValueError(f"the file is damaged, and {library} stopped at {cause}") from None
