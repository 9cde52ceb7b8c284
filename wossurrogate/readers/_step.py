"""STEP solids, cut into triangles by OpenCASCADE."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from .._arguments import Floats, brief
from .._optional import import_extra
from ..tables import decode
from ._elements import Elements, Section
from ._gltf import largest_coordinate, read_gltf
from ._limits import MAX_COPIES, expanded_size, refuse_more, run_apart
from ._units import Sizing, metres_in

# As shares of the diagonal: the usual tolerance, and the least.
_USUAL = 1e-4
_LEAST = 1e-6
# The most that a surface turns between triangles, in radians: usually, and under a given
# tolerance. Both are below the crease angle, so a curved face stays one patch.
_USUAL_ANGLE = 0.25
_WIDEST_ANGLE = 0.5
_MEMORY = 4 * 2**30
_MEMORY_PER_BYTE = 200
_SINGLE = 1.2e-7  # The relative spacing of numbers in single precision.
_TEXT = r"\s*'(?:[^']|'')*+'\s*"
# What OpenCASCADE calls an instance or a shape that has no name.
_MADE_UP_NAME = re.compile(
    r"(=>\s*\[[\d:]+\]|NAUO\d+|SOLID|COMPOUND|SHELL|Open CASCADE STEP translator [\d. ]+)(_\d+)?"
)


def read_step(data: bytes, sizing: Sizing) -> Elements:
    """The solids, in the file's own unit. Their names are aliases, so they keep their patches."""
    for library in ("cascadio", "trimesh"):
        import_extra(library, "cad", "Reading STEP")
    text = decode(data).strip()
    _check(text)
    metres = _unit(text)
    own = metres or 1e-3  # What OpenCASCADE assumes.
    fineness = 0.0, _USUAL, _USUAL_ANGLE
    if sizing.tolerance is not None:
        fineness = 1000 * own * sizing.tolerance / sizing.factor(metres), _LEAST, _WIDEST_ANGLE
    glb = run_apart("tessellate", text.encode(), _MEMORY + _MEMORY_PER_BYTE * len(data), *fineness)
    elements = read_gltf(glb, None, with_mesh_names=True)
    reach = largest_coordinate(glb) / own
    vertices = _without_noise(elements.vertices / own, reach)
    size = float(np.linalg.norm(np.ptp(vertices, axis=0)))
    error = sizing.chord_error(metres, size, _USUAL, _LEAST)
    if _SINGLE * reach > 2 * error:
        raise ValueError(
            f"a part lies {reach / size:.2g} times the size from its own origin, and its triangles "
            "come in single precision. Export it nearer the origin, or give "
            f"tolerance={_SINGLE * reach * sizing.factor(metres):.2g}."
        )
    sections = [
        Section(others=tuple(x for x in (owner, *others) if not _MADE_UP_NAME.fullmatch(x)))
        for owner, _, others in elements.sections
    ]
    elements = replace(elements, vertices=vertices, sections=sections, metres=metres)
    return replace(elements, are_solids=True, chord_error=error)


def _check(text: str) -> None:
    if not text.startswith(("ISO-10303-21", "/*")):
        raise ValueError(
            f"a STEP file starts with ISO-10303-21; this one starts {brief(text[:20])}."
        )
    if "END-ISO-10303-21" not in text[-4096:]:
        raise ValueError("the file is cut short: it does not end with END-ISO-10303-21.")
    # OpenCASCADE would open these wherever they are.
    if re.search(r"\b(DOCUMENT_FILE|PRODUCT_DEFINITION_WITH_ASSOCIATED_DOCUMENTS)\b", text, re.I):
        raise ValueError(
            "the assembly keeps its parts in other files, which are never opened. Export it as "
            "one STEP file."
        )
    usage = (
        rf"NEXT_ASSEMBLY_USAGE_OCCURRENCE\s*\((?:(?:{_TEXT}|\s*\$\s*),){{3}}\s*#(\d+)\s*,\s*#(\d+)"
    )
    members: dict[str, list[tuple[str, int]]] = {}
    pairs = re.findall(usage, text)
    for assembly, part in pairs:
        members.setdefault(assembly, []).append((part, 1))
    sizes = {part: 1 for _, part in pairs}
    members[""] = [(assembly, 1) for assembly in members.keys() - sizes]
    refuse_more(expanded_size("", sizes, members), MAX_COPIES, "parts")


def _unit(text: str) -> float | None:
    """The unit of length of the first context that has one, in metres."""
    for context in re.finditer(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\s*\(\s*\(([^)]*)", text):
        for number in re.findall(r"#\d+", context[1]):
            entity = re.search(rf"{number}\s*=([^;]*)", text)
            if entity and "LENGTH_UNIT" in entity[1]:
                named = re.search(r"CONVERSION_BASED_UNIT\s*\(\s*'([^']*)", entity[1])
                prefix = re.search(r"SI_UNIT\s*\(\s*\.(\w+)\.", entity[1])
                return metres_in(named[1] if named else f"{prefix[1] if prefix else ''}metre")
    return None


def _without_noise(vertices: Floats, reach: float) -> Floats:
    """Round numbers come back from metres in single precision as 2.5000001, and are restored."""
    rounded = np.round(vertices, 4 - int(np.floor(np.log10(reach or 1))))
    return np.where(np.abs(rounded - vertices) <= _SINGLE * reach, rounded, vertices)
