"""``solve --flux`` and ``--mean``."""

from __future__ import annotations

import csv
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from .._storage import atomic_path
from ..domains import Domain, part_mask
from ..estimators import WoSEstimator
from ..readers import composed


class Total(NamedTuple):
    """The name of an estimator's method, and a part; None for the domain."""

    quantity: str
    part: str | None


def totals_of(fluxes: tuple[str, ...], means: tuple[str, ...], domain: Domain) -> list[Total]:
    """What is asked for, checked before any time is spent."""
    totals = [Total("flux", composed(part)) for part in fluxes]
    totals += [Total("mean", composed(part) or None) for part in means]
    for total in totals:
        part_mask(domain, total.part)
    return totals


def write_totals(path: Path | None, totals: list[Total], estimator: WoSEstimator) -> None:
    """Write CSV to a file, which is replaced only once it is complete, or to standard output."""
    rows = [
        (*each, *getattr(estimator, each.quantity)(each.part, return_std=True)) for each in totals
    ]
    with ExitStack() as stack:
        target = sys.stdout
        if path is not None:
            scratch = stack.enter_context(atomic_path(path))
            target = stack.enter_context(scratch.open("w", encoding="utf-8", newline=""))
        csv.writer(target, lineterminator="\n").writerows([(*Total._fields, "value", "std"), *rows])
