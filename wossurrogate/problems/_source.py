"""A problem's source: a field, a concentrated source, or a list of both."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arguments import Floats
from ..domains import Domain
from ._concentrated import ConcentratedSource
from ._field import Field, FieldLike

SourceLike: TypeAlias = FieldLike | ConcentratedSource | Sequence[FieldLike | ConcentratedSource]


class SourceTerms(NamedTuple):
    """The whole source as one field, and the same as a plain field plus concentrated sources.

    `stored` is what a pickle holds.
    """

    whole: Field
    plain: Field
    concentrated: tuple[ConcentratedSource, ...]
    stored: Any
    fields: tuple[Field, ...]


def source_terms(given: Any, domain: Domain, timed: bool) -> SourceTerms:
    is_list = isinstance(given, list | tuple)
    fields = []
    concentrated = []
    stored = []
    for index, term in enumerate(given if is_list else [given]):
        name = f"source[{index}]" if is_list else "source"
        if isinstance(term, ConcentratedSource):
            if term.bounds.shape[1] != domain.dim:
                raise ValueError(
                    f"{name} = {term!r} is {term.bounds.shape[1]}-d, but the domain is "
                    f"{domain.dim}-d. Give it {domain.dim} coordinate(s)."
                )
            term._check_within(domain)
            concentrated.append(term)
            stored.append(term)
        else:
            fields.append(Field(name, term, domain.dim, timed))
            stored.append(fields[-1].stored)
    plain = _summed(fields, domain.dim, timed)
    return SourceTerms(
        with_densities(plain, concentrated, domain.dim, timed),
        plain,
        tuple(concentrated),
        stored if is_list else stored[0],
        tuple(fields),
    )


def with_densities(
    plain: Field, sources: Sequence[ConcentratedSource], dim: int, timed: bool
) -> Field:
    """The field plus the values of these sources."""
    return Field("source", partial(_total, [plain], sources), dim, timed) if sources else plain


def _summed(fields: list[Field], dim: int, timed: bool) -> Field:
    if len(fields) == 1:
        return fields[0]
    if not all(isinstance(field.stored, str | float) for field in fields):
        return Field("source", partial(_total, fields, ()), dim, timed)
    # As one formula, a sum of polynomials is still read as a polynomial.
    return Field("source", " + ".join(f"({field.stored})" for field in fields) or 0, dim, timed)


def _total(fields: list[Field], sources: Sequence[ConcentratedSource], *call: Floats) -> Floats:
    """Called as f(X) or h(t, X). Each field gets its own copy, as it may write on its argument."""
    times = call[0] if len(call) == 2 else None
    points = call[-1]
    total = sum((source.density(points) for source in sources), np.zeros(len(points)))
    return sum((field(points.copy(), times) for field in fields), total)
