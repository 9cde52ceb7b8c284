"""The names of a STEP file's faces and solids, carried through OpenCASCADE as colours.

Its triangles come without these names, and healing may drop or reorder faces. It does keep each
face's colour. So the text that it reads gives every named face a colour that stands for its names.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from ._limits import refuse_more

# A colour's channels are digits in this base, in steps of 1 / _STEPS of linear intensity. That is
# over the 0.01 within which OpenCASCADE merges colours, and white, which names nothing, is beyond.
_BASE = 48
_STEPS = 50
_TEXT = r"'(?:[^']|'')*'"
_NAMED = re.compile(
    r"(#\d+)\s*=\s*(ADVANCED_FACE|FACE_SURFACE|MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS|FACETED_BREP)"
    rf"\s*\(\s*({_TEXT})"
)
_COLOUR = re.compile(rf"=\s*(COLOUR_RGB|DRAUGHTING_PRE_DEFINED_COLOUR)\s*\(\s*({_TEXT}|\$)[^;]*;")
_STYLED = re.compile(rf"(STYLED_ITEM\s*\(\s*(?:{_TEXT}|\$)\s*,\s*\()[^)]*(\)\s*,\s*(#\d+))")
_ESCAPE = re.compile(r"\\X2\\((?:[0-9A-F]{4})+)\\X0\\|\\X\\([0-9A-F]{2})")

# The names of a face and of its solid; and those of the solid alone.
_Names = tuple[tuple[str, ...], tuple[str, ...]]


class FaceNames:
    """`text` is the file with its named faces coloured. `links` gives what an entity refers to."""

    def __init__(self, text: str, links: Callable[[str], list[str]]) -> None:
        names: dict[str, _Names] = {}
        for number, kind, quoted in _NAMED.findall(text):
            name = _unescaped(quoted)
            if name.upper() not in ("", "NONE"):
                is_face = "FACE" in kind.split("_")
                for face in [number] if is_face else _faces_of(number, links):
                    own, of_solid = names.get(face, ((), ()))
                    names[face] = (*own, name), of_solid if is_face else (name,)
        self._names = list(dict.fromkeys(names.values()))
        refuse_more(len(self._names), _BASE**3, "names of faces")
        codes = {own: code for code, own in enumerate(self._names)}
        self.text = _coloured(text, {x: codes[own] for x, own in names.items()}) if names else text

    def of(self, colour: Sequence[float] | None) -> _Names:
        """The names of a face that came back in this colour."""
        if colour is None or not self._names:
            return (), ()
        digits = np.rint(_STEPS * np.array(colour[:3])).astype(int)
        code = int(digits @ _BASE ** np.arange(3))
        return self._names[code] if digits.max() < _BASE and code < len(self._names) else ((), ())


def _faces_of(solid: str, links: Callable[[str], list[str]]) -> list[str]:
    outer, *voids = links(solid)
    shells = [outer, *(shell for oriented in voids for shell in links(oriented))]
    return [face for shell in shells for face in links(shell)]


def _unescaped(quoted: str) -> str:
    def character(match: re.Match[str]) -> str:
        return bytes.fromhex(match[1] or f"00{match[2]}").decode("utf-16-be", "replace")

    bare = re.sub(r"[\r\n]", "", quoted[1:-1]).replace("''", "'")
    return _ESCAPE.sub(character, bare).strip()


def _coloured(text: str, codes: dict[str, int]) -> str:
    """The file with these faces in the colours of their codes, and all other colours white."""
    last = max(map(int, re.findall(r"#(\d{1,9})\s*=", text)))
    lines: list[str] = []

    def add(entity: str) -> str:
        lines.append(f"#{last + len(lines) + 1}={entity};\n")
        return f"#{last + len(lines)}"

    styles = {}
    for code in sorted(set(codes.values())):
        linear = code // _BASE ** np.arange(3) % _BASE / _STEPS
        srgb = np.where(linear > 0, 1.055 * linear ** (1 / 2.4) - 0.055, 0)
        style = add(f"COLOUR_RGB('',{','.join(f'{x:.6f}' for x in srgb)})")
        for wrapper in (
            "FILL_AREA_STYLE_COLOUR('',{})",
            "FILL_AREA_STYLE('',({}))",
            "SURFACE_STYLE_FILL_AREA({})",
            "SURFACE_SIDE_STYLE('',({}))",
            "SURFACE_STYLE_USAGE(.BOTH.,{})",
            "PRESENTATION_STYLE_ASSIGNMENT(({}))",
        ):
            style = add(wrapper.format(style))
        styles[code] = style
    for face, code in codes.items():
        add(f"STYLED_ITEM('',({styles[code]}),{face})")

    def restyled(match: re.Match[str]) -> str:
        return match[1] + styles[codes[match[3]]] + match[2] if match[3] in codes else match[0]

    text = _STYLED.sub(restyled, _COLOUR.sub("=COLOUR_RGB('',1.,1.,1.);", text))
    head, end, tail = text.rpartition("ENDSEC")
    return head + "".join(lines) + end + tail
