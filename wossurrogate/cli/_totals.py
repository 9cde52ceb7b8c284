"""Fluxes, means and extrema: what ``solve`` answers with no points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Floats
from ..domains import composed
from ..estimators import WoSEstimator
from ..problems import Problem, prepare
from ..tables import axis_names


class Total(NamedTuple):
    """The name of an estimator's method, and its parts or its material. Neither is the domain."""

    quantity: str
    parts: Sequence[str] = ()
    material: str | None = None

    @property
    def label(self) -> str:
        return f"{self.quantity} {self.material or ','.join(self.parts)}".strip()

    def rows(self, estimator: WoSEstimator, times: Floats | None) -> list[dict[str, Any]]:
        """The cells of a table, by their columns' names, for each time."""
        names = {"quantity": self.quantity, "part": ",".join(self.parts)}
        options: dict[str, Any] = {"time": times}
        if self.material is not None:
            names["material"] = options["material"] = self.material
        method = getattr(estimator, self.quantity)
        part = self.parts[0] if len(self.parts) == 1 else list(self.parts) or None
        if self.quantity in ("flux", "mean"):
            found = np.reshape(method(part, return_std=True, **options), (2, -1)).T
        else:
            extrema = [method(part)] if times is None else method(part, **options)
            found = np.array([[each.value, each.std, *each.point] for each in extrema])
        columns = ["value", "std", *axis_names(found.shape[1] - 2)]
        if times is not None:
            columns.insert(0, "t")
            found = np.column_stack([times, found])
        return [names | dict(zip(columns, row, strict=True)) for row in found.tolist()]


def totals_of(asked: Mapping[str, Sequence[str]], problem: Problem) -> list[Total]:
    """The totals for the texts of each option, checked before any time is spent."""
    totals = []
    for option, texts in asked.items():
        for name in map(composed, texts):
            if option == "mean_in":
                prepare(problem).material_number(name)
                totals.append(Total("mean", material=name))
                continue
            parts = [name] if name in problem.domain.parts else name.split(",") if name else []
            totals.append(Total(option, parts if len(parts) < 2 else list(map(str.strip, parts))))
            problem.data.boundary.part_mask(totals[-1].parts or None)
    return totals
