"""A ladder as plain arrays, and back. Loading builds no grid, and calls no user's field.

The state's keys are the field names of `Facets`, `Tuning`, `Rung`, `Corrected` and `CellTree`. Its
cells are in the coordinates that `Equation` chooses, which are not stored. A change to either needs
a new format version.
"""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import Any

from ..problems import PreparedProblem
from ._correction import Corrected
from ._equation import Equation, Placement
from ._ladder import Ladder
from ._rungs import Rung, Tuning
from ._surface import Facets
from ._tree import CellTree


def to_state(ladder: Ladder) -> dict[str, Any]:
    return {
        "surface": _fields(ladder.equation.surface),
        "placement": ladder.equation.placement._asdict(),
        "limit": ladder.limit,
        "tuning": asdict(ladder.tuning),
        "rungs": [_rung_state(rung) for rung in ladder.rungs],
    }


def _rung_state(rung: Rung) -> dict[str, Any]:
    state = _fields(rung)
    if rung.corrected is not None:
        tree = rung.corrected.tree._asdict() | {"boundary": None}
        state["corrected"] = _fields(rung.corrected) | {"equation": None, "tree": tree}
    return state


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def from_state(problem: PreparedProblem, seed: int, state: dict[str, Any]) -> Ladder:
    tuning = Tuning(**state["tuning"])
    equation = Equation(problem, Facets(**state["surface"]), Placement(**state["placement"]))
    rungs = [Rung(**each) for each in state["rungs"]]
    for rung, each in zip(rungs, state["rungs"], strict=True):
        if each["corrected"] is not None:
            tree = CellTree(**each["corrected"]["tree"] | {"boundary": equation.boundary})
            rung.corrected = Corrected(**each["corrected"] | {"equation": equation, "tree": tree})
    ladder = Ladder(equation, seed, tuning, rungs)
    ladder.limit = state["limit"]
    return ladder
