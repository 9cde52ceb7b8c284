"""A ladder as plain arrays, and back. Loading builds no grid, and calls no user's field.

The state's keys are the field names of `Facets`, `Tuning`, `Rung`, `Corrected` and `CellTree`, and
for a transient of `Drive`, `History` and `CorrectedEvolution`. Its cells and shifts are those that
the equations choose, which are not stored. A change to any of these needs a new format version.
"""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import Any

from ..problems import PreparedProblem
from ._correction import Corrected
from ._driven import DrivenEquation
from ._equation import Equation, Placement
from ._evolution import CorrectedEvolution, Modes
from ._history import Drive, History
from ._ladder import Ladder
from ._rungs import Rung, Tuning
from ._surface import Facets
from ._tree import CellTree

_MODES = ("modes", "fewer_modes")


def to_state(ladder: Ladder) -> dict[str, Any]:
    equation = ladder.equation
    state: dict[str, Any] = {
        "surface": _fields(equation.surface),
        "placement": equation.placement._asdict(),
        "limit": ladder.limit,
        "tuning": asdict(ladder.tuning),
        "rungs": [_fields(x) | {"corrected": _state_of(x.corrected)} for x in ladder.rungs],
    }
    if isinstance(equation, DrivenEquation):
        state["drive"] = equation.drive._asdict() | {"history": _fields(equation.drive.history)}
        state["window"] = equation.window
    return state


def _state_of(corrected: Corrected | CorrectedEvolution | None) -> dict[str, Any] | None:
    if corrected is None:
        return None
    state = _fields(corrected)
    del state["equation"]
    if isinstance(corrected, Corrected):
        return state | {"tree": corrected.tree._asdict() | {"boundary": None}}
    modes = {name: tuple(state[name]) for name in _MODES}
    return state | modes | {"shifts": list(map(_state_of, corrected.shifts))}


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def from_state(problem: PreparedProblem, seed: int, state: dict[str, Any]) -> Ladder:
    equation = Equation(problem, Facets(**state["surface"]), Placement(**state["placement"]))
    if "drive" in state:
        drive = Drive(**state["drive"] | {"history": History(**state["drive"]["history"])})
        equation = DrivenEquation(equation, drive, state["window"])
    rungs = [Rung(**x | {"corrected": _restored(equation, x["corrected"])}) for x in state["rungs"]]
    ladder = Ladder(equation, seed, Tuning(**state["tuning"]), rungs)
    ladder.limit = state["limit"]
    return ladder


def _restored(equation: Any, state: dict[str, Any] | None) -> Any:
    if state is None:
        return None
    state = dict(state)
    if "tree" in state:
        state["tree"] = CellTree(**state["tree"] | {"boundary": equation.boundary})
        return Corrected(equation, **state)
    state["shifts"] = list(map(_restored, map(equation.shifted, equation.shifts), state["shifts"]))
    state |= {name: Modes(*state[name]) for name in _MODES}
    return CorrectedEvolution(equation, **state)
