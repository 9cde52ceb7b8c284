"""Picks one of a file's several shapes by name or by index."""

from __future__ import annotations

import difflib
import numbers
import unicodedata
import warnings
from collections.abc import Sequence

from .._arguments import brief

Feature = str | int | Sequence[str | int]

_LISTED = 8


def listed(feature: Feature) -> list[str | int]:
    """One feature or several, as a list."""
    if isinstance(feature, list | tuple) and feature:
        return list(feature)
    return [feature]  # type: ignore[list-item]


def pick_feature(feature: str | int, names: Sequence[Sequence[str]]) -> int:
    """The index of `feature`. `names` has each shape's name, or "", its id, and other aliases."""
    if isinstance(feature, numbers.Integral) and not isinstance(feature, bool):
        if not -len(names) <= int(feature) < len(names):
            raise ValueError(f"feature={feature} is out of range. Give {describe_features(names)}.")
        index = int(feature) % len(names)
        namesakes = [i for i, known in enumerate(names) if str(feature) in known[:2]]
        if namesakes and index not in namesakes:
            warnings.warn(
                f"feature={feature} is an index, counted from 0, but another feature has the id or "
                f"name {feature}. For that one give feature='{feature}', as text.",
                stacklevel=2,
            )
        return index
    if not isinstance(feature, str):
        raise TypeError(f"feature must be a name or an index; got {brief(feature)}.")

    wanted = folded(feature)
    for matches in (
        [index for index, known in enumerate(names) if known[0] == feature],
        [index for index, known in enumerate(names) if folded(known[0]) == wanted],
        [index for index, known in enumerate(names) if wanted in map(folded, known[:2])],
        [index for index, known in enumerate(names) if wanted in map(folded, known)],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(
                f"feature={feature!r} fits {len(matches)} features, with the indices "
                f"{brief(matches)}. Give one of those."
            )
    close = difflib.get_close_matches(feature, [known[0] for known in names], n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Give {describe_features(names)}."
    raise ValueError(f"no feature is called {brief(feature)}. {hint}")


def describe_features(names: Sequence[Sequence[str]]) -> str:
    """The choices, for a message."""
    indices = f"an index from 0 to {len(names) - 1}"
    named = [brief(known[0]) for known in names if known[0]]
    if not named:
        return indices
    more = ", …" if len(named) > _LISTED else ""
    return f"{indices}, or a name: {', '.join(named[:_LISTED])}{more}"


def composed(text: str) -> str:
    """Text with each accented letter as one character, as it is typed. macOS may save two."""
    return unicodedata.normalize("NFC", text)


def folded(name: str) -> str:
    """A name without the differences in case, spacing and encoding that readers overlook."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
