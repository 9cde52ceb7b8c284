"""STEP solids, cut into triangles by OpenCASCADE.

Its vertices lie on the true faces, so its triangles all lie on one side of a curved face. With the
true normals n, the middle of the edge from a to b is s = (n_b - n_a) · (b - a) / 8 below the face,
and a triangle's mean depth is the mean of s over its edges. A wall of thickness t then has u wrong
by about s / t of the drop across it. Two steps remove that:

1. The faces are cut again, finer, if s / t is too large on any of them.
2. Each vertex is moved out by the mean depth of the triangles round it. The faces' mean error is
   then zero. What is left is a ripple, whose effect decays as exp(-2π depth / edge's length).
"""

from __future__ import annotations

import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from itertools import filterfalse
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..._arguments import Floats, Integers, brief
from ..._optional import import_extra
from ...tables import decode
from .._index._tree import build_tree, cast
from .._simplices import (
    centring_moves,
    crosses,
    diagonal_of,
    dots,
    first_equal_row,
    following,
    measures,
    unit,
)
from ._elements import (
    MAX_COPIES,
    SOLID_TOLERANCE,
    Elements,
    Feature,
    Section,
    Sizing,
    expanded_size,
    metres_in,
    placed,
    refuse_more,
)
from ._gltf import PlacedMesh, Primitive, placed_meshes


@dataclass(frozen=True)
class _Fineness:
    """How finely faces are cut."""

    # The most that a face turns between triangles, in radians: by default, and under a given
    # tolerance. Both are below the crease angle, so a curved face stays one patch.
    usual_angle: float = 0.25
    widest_angle: float = 0.5
    # A face is cut again if its depth is over this fraction of the wall behind it. A solid rod
    # has 0.004 at the usual angle, and must pass.
    too_deep: float = 0.005
    # The tolerance is then this fraction of the wall, which bounds the ripple in u.
    thin_wall_tolerance: float = 0.001
    # It gives way to keep within so many more triangles, but not beyond this fraction of the wall.
    # OpenCASCADE takes seconds for 100,000 on a sphere, and minutes for 300,000.
    further_triangles: int = 50_000
    coarsest_tolerance: float = 0.05
    # Another cut must shrink the tolerance to this fraction or less.
    worthwhile: float = 0.7
    # The wall behind a face is the median over this many rays: a knife edge is no thin wall.
    n_rays: int = 15


_FINENESS = _Fineness()
_MEMORY = 4 * 2**30
_MEMORY_PER_BYTE = 200
_SINGLE = 1.2e-7  # The relative spacing of numbers in single precision.
# A true normal is within the widest angle of its triangle's, so their cosine is well above this.
_SOUND_COSINE = 0.8
# What OpenCASCADE calls an instance or a shape that has no name.
_MADE_UP_NAME = re.compile(
    r"(=>\s*\[[\d:]+\]|NAUO\d+|SOLID|COMPOUND|SHELL|Open CASCADE STEP translator [\d. ]+)(_\d+)?"
)
_CURVED = re.compile(
    r"CIRCLE|ELLIPSE|BOLA|SPLINE|BEZIER|UNIFORM|OFFSET|(AL|SWEPT)_SURFACE|SURFACE_OF"
)
# The items of a shape that OpenCASCADE reads, and those that enclose nothing.
_KNOWN_ITEM = re.compile(
    r"_BREP|BREP_WITH|SURFACE|SHELL|FACE|TESSELLATED|_ITEM|_SET|PLACEMENT|OPERATOR|POINT|DIRECTION"
    r"|VECTOR|CURVE|LINE|CIRCLE|ELLIPSE|PLANE|EDGE|VERTEX|PATH|WIREFRAME|ANNOTATION|CAMERA|CALLOUT"
)


def read_step(data: bytes, sizing: Sizing, feature: Feature | None) -> Elements:
    """The solids, in the file's own unit. Names and faces are aliases, so the patches stay."""
    if find_spec("cascadio") is None:  # Only the worker needs to load it.
        import_extra("cascadio", "cad", "Reading STEP")
    text = decode(data).strip()
    entities = _Entities(text)
    names = FaceNames(text, entities.links)
    text = names.text
    metres = entities.unit()
    own = metres or 1e-3  # What OpenCASCADE assumes.
    angle = _FINENESS.usual_angle if sizing.tolerance is None else _FINENESS.widest_angle
    # The tolerance follows from the size, which only a first, rough cut can tell.
    meshes = _tessellated(text, 1e6, angle)
    if not meshes:
        entities.check_faces_found(0)
    size = _diagonal(meshes) / own
    error = sizing.chord_error(metres, size, SOLID_TOLERANCE)
    if entities.has_curves:
        meshes = _tessellated(text, own * error, angle)
    entities.check_faces_found(len({face for mesh in meshes for face in mesh.primitives}))
    parts = _parts(meshes)
    extents = _extents(meshes, parts)
    noise = _SINGLE * extents / own
    if noise.max() > 2 * error:
        raise ValueError(
            f"a part lies {extents.max() / own / size:.2g} times the size from its own origin, and "
            "its triangles come in single precision. Export it nearer the origin, or give "
            f"tolerance={noise.max() * sizing.factor(metres):.2g}."
        )
    budget = _FINENESS.further_triangles + sum(len(part.triangles) for part in parts.values())
    # A wall that is thinner than the triangles are deep is only measured at the second try.
    for _ in range(3 if sizing.tolerance is None else 0):
        finer = _finer_tolerance(list(parts.values()), budget, own / sizing.factor(metres))
        if finer > _FINENESS.worthwhile * own * error:
            break
        error = finer / own
        meshes = _tessellated(text, finer, angle)
        parts = _parts(meshes)
    elements = Elements.from_objects(list(_objects(meshes, parts)))
    elements = _by_faces(elements, meshes, parts, names, feature)
    vertices = _without_noise(elements.vertices / own, noise)
    return replace(elements, vertices=vertices, metres=metres, are_solids=True, chord_error=error)


def _diagonal(meshes: list[PlacedMesh]) -> float:
    corners = [placed(x.matrix, y.vertices, y.faces)[0] for x in meshes for y in x.primitives]
    return diagonal_of(np.vstack(corners))


def _extents(meshes: list[PlacedMesh], parts: dict[tuple[Primitive, ...], _Part]) -> Floats:
    """Along each of the file's axes, the furthest that a part lies from its own origin."""
    return np.max([np.abs(x.matrix[:3, :3]) @ parts[x.primitives].extents for x in meshes], axis=0)


def _finer_tolerance(parts: list[_Part], budget: int, metres: float) -> float:
    """The tolerance in metres that thin walls need. The domain's unit is so many `metres`."""
    wall = min(part.thinnest_wall() for part in parts)
    tolerance = _FINENESS.thin_wall_tolerance * wall
    while sum(part.n_triangles_at(tolerance) for part in parts) > budget:
        tolerance *= 1.5
        if tolerance > _FINENESS.coarsest_tolerance * wall:
            raise ValueError(
                f"a curved wall is only {wall / metres:.2g} thick, and would need too many "
                "triangles. Load only that part, or give tolerance= to say how far from the faces "
                "they may be."
            )
    return tolerance


def _tessellated(text: str, metres: float, angle: float) -> list[PlacedMesh]:
    """OpenCASCADE allocates whatever a file claims, prints, and can crash, so it runs apart."""
    memory = _MEMORY + _MEMORY_PER_BYTE * len(text)
    paths = os.pathsep.join(filter(None, sys.path))
    with TemporaryDirectory() as folder:
        result = Path(folder, "result.glb")
        worker = Path(__file__).with_name("_worker.py")
        done = subprocess.run(
            [sys.executable, "-P", *map(str, (worker, result, memory, 1e3 * metres, angle))],
            input=text.encode(),
            capture_output=True,
            env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        )
        if done.returncode == 0:
            return placed_meshes(result.read_bytes(), None)
    cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300]
    raise ValueError(
        f"the file is damaged, uses a feature that is not read, or needs over {memory / 1e9:.0f} "
        f"GB ({cause or 'its reader crashed'})."
    )


def _parts(meshes: list[PlacedMesh]) -> dict[tuple[Primitive, ...], _Part]:
    return {faces: _Part(faces) for faces in dict.fromkeys(mesh.primitives for mesh in meshes)}


def _objects(
    meshes: list[PlacedMesh], parts: dict[tuple[Primitive, ...], _Part]
) -> Iterator[tuple[Section, Floats, Integers]]:
    centred = {faces: part.centred_vertices() for faces, part in parts.items()}
    for section, mesh_name, matrix, faces in meshes:
        names = section.owner, *section.others, mesh_name
        given = tuple(name for name in names if not _MADE_UP_NAME.fullmatch(name))
        yield Section(others=given), *placed(matrix, centred[faces], parts[faces].triangles)


def _by_faces(
    objects: Elements,
    meshes: list[PlacedMesh],
    parts: dict[tuple[Primitive, ...], _Part],
    names: FaceNames,
    feature: Feature | None,
) -> Elements:
    """The chosen objects, with a section for each face.

    Faces and solids are numbered over the whole file.
    """
    faces = [(index, face) for index, mesh in enumerate(meshes) for face in mesh.primitives]
    face_of = np.repeat(np.arange(len(faces)), [len(face.faces) for _, face in faces])
    in_part = np.concatenate([parts[mesh.primitives].solid_of for mesh in meshes])
    solid_of = np.zeros(len(faces), np.intp)
    solid_of[face_of] = np.unique(objects.section_of * len(faces) + in_part, return_inverse=True)[1]
    sections = []
    for index, face in faces:
        of_object = objects.sections[index].others
        own, of_solid = (
            tuple(filterfalse(_MADE_UP_NAME.fullmatch, x)) for x in names.of(face.colour)
        )
        sections.append(Section(others=of_object + own, regions=of_object + of_solid))
    taken = {name for section in sections for name in section.others}
    for number, section in enumerate(sections):
        face_name, solid_name = f"face_{number}", f"solid_{solid_of[number]}"
        sections[number] = Section(
            others=(*section.others, *{face_name} - taken),
            regions=(*section.regions, *{solid_name} - taken),
        )
    elements = replace(objects, section_of=face_of, sections=sections)
    kept = objects.select(feature).section_of
    return elements.rows(np.flatnonzero(np.isin(objects.section_of, kept)))


def _without_noise(vertices: Floats, noise: Floats) -> Floats:
    """Round numbers come back from metres in single precision as 2.5000001, and are restored."""
    # A number is round if it has five digits, counted from the largest coordinate's first.
    digits = 4 - np.floor(np.log10(noise / _SINGLE + 1e-30)).astype(int)
    rounded = np.column_stack(list(map(np.round, vertices.T, digits)))
    return np.where(np.abs(rounded - vertices) <= noise, rounded, vertices)


class _Part:
    """The triangles of one part's faces, each with its face, its solid and its mean depth."""

    def __init__(self, faces: Sequence[Primitive]) -> None:
        whole = Elements.from_objects([(Section(), x.vertices, x.faces) for x in faces])
        self.vertices = whole.vertices
        self.extents = np.abs(whole.vertices).max(axis=0)
        self.triangles = first_equal_row(whole.vertices)[whole.corners]
        self._face_of = whole.section_of
        corners = self.vertices[self.triangles]
        self._crosses = crosses(corners)
        self._areas = measures(corners)
        self._own_normals = unit(self._crosses)
        given = [0 * x.vertices if x.normals is None else x.normals for x in faces]
        normals = np.vstack(given)[whole.corners]
        # At the tip of a cone there is no normal, and the file gives any.
        is_sound = dots(normals, self._own_normals[:, None]) > _SOUND_COSINE
        self._normals = np.where(is_sound[..., None], normals, self._own_normals[:, None])
        turns = following(self._normals) - self._normals
        self._sags = dots(turns, following(corners) - corners) / 8
        self._depths = np.abs(self._sags).max(axis=1)
        # The directions in which a face bends: none for a plane, one for a cylinder, else two.
        n_bends = np.array([np.linalg.matrix_rank(x, rtol=1e-5) - 1 for x in given])
        self._n_bends = n_bends[self._face_of]
        self._is_flat = self._n_bends <= 0

    @cached_property
    def solid_of(self) -> Integers:
        """A shell ends at the face that leaves no edge open. A cavity's follows its solid's."""
        edges = np.stack([self.triangles, following(self.triangles)], axis=2)
        ends = np.sort(edges.reshape(-1, 2), axis=1)
        slots = np.flatnonzero(ends[:, 0] != ends[:, 1])
        slots = slots[np.argsort(first_equal_row(ends[slots]), kind="stable")]
        # Each edge's uses open and close it in turn.
        changes = np.bincount(self._face_of[slots // 3], np.resize([1, -1], len(slots)))
        is_last = np.cumsum(changes) == 0
        shell_of = np.append(0, np.cumsum(is_last))[self._face_of]
        heights = dots(self.vertices[self.triangles[:, 0]], self._crosses)
        return np.cumsum(np.bincount(shell_of, heights) > 0)[shell_of]

    def thinnest_wall(self) -> float:
        """The least thickness behind a face whose triangles are too deep; infinite if none are."""
        thinnest = np.inf
        solid_of = self.solid_of
        for solid in np.unique(solid_of[~self._is_flat]):
            own = np.flatnonzero(solid_of == solid)
            tree = build_tree(self.vertices, self.triangles[own])[0]
            curved = own[~self._is_flat[own]]
            for rows in np.split(curved, np.flatnonzero(np.diff(self._face_of[curved])) + 1):
                depth = np.average(self._depths[rows], weights=self._areas[rows] + 1e-300)
                wall = max(self._wall_behind(rows, tree), depth)
                if depth > _FINENESS.too_deep * wall:
                    thinnest = min(thinnest, wall)
        return thinnest

    def n_triangles_at(self, tolerance: float) -> float:
        """About how many a tolerance needs. Depth goes as the square of an edge's length."""
        ratios = np.maximum(2 * self._depths / tolerance, 1)  # They come about half as deep.
        return float((ratios ** (self._n_bends / 2)).sum())

    def _wall_behind(self, rows: Integers, tree: Any) -> float:
        """The median length of rays from one face's triangles through the solid."""
        areas = np.cumsum(self._areas[rows])
        marks = (np.arange(_FINENESS.n_rays) + 0.5) / _FINENESS.n_rays * areas[-1]
        rows = rows[np.searchsorted(areas, marks)]
        corners = self.vertices[self.triangles[rows]]
        inward = -self._own_normals[rows]
        starts = corners.mean(axis=1) + 1e-9 * np.abs(corners).max() * inward
        n_hits, ranges = cast(tree, starts, inward)
        # An even count starts outside: the wall is so thin that its two sides' triangles cross.
        return float(np.median(np.where(n_hits % 2 == 1, ranges, 0)))

    def centred_vertices(self) -> Floats:
        """The vertices, moved so that each curved face's triangles have a mean depth of zero."""
        if self._is_flat.all():
            return self.vertices
        gaps = self._sags.mean(axis=1)
        moves = centring_moves(self.triangles, self._normals, self._areas, gaps, self._is_flat)
        moves = np.pad(moves, [(0, len(self.vertices) - len(moves)), (0, 0)])
        while True:  # A sliver must not turn over.
            moved = crosses((self.vertices + moves)[self.triangles])
            turned = self.triangles[dots(moved, self._crosses) < 0]
            if len(turned) == 0:
                return self.vertices + moves
            moves[turned] = 0


class _Entities:
    """A file's entities by their numbers, without strings, comments or spaces.

    OpenCASCADE passes over whatever it cannot read, so the file is checked here.
    """

    def __init__(self, text: str) -> None:
        if not text.startswith(("ISO-10303-21", "/*")):
            raise ValueError(
                f"a STEP file starts with ISO-10303-21; this one starts {brief(text[:20])}."
            )
        if "END-ISO-10303-21" not in text[-4096:]:
            raise ValueError("the file is cut short: it does not end with END-ISO-10303-21.")
        # OpenCASCADE would open these wherever they are.
        if re.search(r"(?i)\b(DOCUMENT_FILE|PRODUCT_DEFINITION_WITH_ASSOCIATED_DOCUMENTS)\b", text):
            raise ValueError(
                "the assembly keeps its parts in other files, which are never opened. Export it as "
                "one STEP file."
            )
        bare = "".join(re.sub(r"'[^']*'|/\*.*?\*/", "", text, flags=re.DOTALL).upper().split())
        self._bodies: dict[str, str] = dict(re.findall(r"(#\d+)=([^;]*)", bare))
        self.has_curves = _CURVED.search(bare) is not None
        self._usages = [self.links(x)[-2:] for x in self._all("NEXT_ASSEMBLY_USAGE_OCCURRENCE")]
        self._check_shapes()
        members: dict[str, list[tuple[str, int]]] = {}
        for assembly, part in self._usages:
            members.setdefault(assembly, []).append((part, 1))
        sizes = {part: 1 for _, part in self._usages}
        members[""] = [(assembly, 1) for assembly in members.keys() - sizes]
        refuse_more(expanded_size("", sizes, members), MAX_COPIES, "parts")

    def _all(self, kind: str) -> list[str]:
        """The entities of a type, which may be one of several in a complex entity."""
        return [number for number, body in self._bodies.items() if f"{kind}(" in body]

    def links(self, number: str) -> list[str]:
        return re.findall(r"#\d+", self._bodies.get(number, ""))

    def _check_shapes(self) -> None:
        """Refuse unknown kinds of solid, and any gap in what the shapes and their places need."""
        for shape in self._all("SHAPE_REPRESENTATION"):
            for item in self.links(shape)[:-1] if ",(#" in self._bodies[shape] else ():
                body = self._bodies.get(item, "_ITEM")
                if not _KNOWN_ITEM.search(body) or re.search(r"(?<!TESSELLATED)_SOLID\(", body):
                    raise ValueError(
                        f"{item} is a {body.partition('(')[0]}, which is not read. Export the "
                        "solids by their boundaries (B-rep)."
                    )
        pending = self._all("SHAPE_DEFINITION_REPRESENTATION") + self._all("SHAPE_REPRESENTATION")
        pending += self._all("SHAPE_REPRESENTATION_RELATIONSHIP")
        seen = set(pending)
        while pending:
            number = pending.pop()
            for link in set(self.links(number)) - seen:
                if link not in self._bodies:
                    raise ValueError(
                        f"the file is damaged: {number} needs {link}, which is missing. Export it "
                        "again."
                    )
                seen.add(link)
                pending.append(link)

    def check_faces_found(self, n_found: int) -> None:
        """Refuse the loss of a whole body. OpenCASCADE may heal a sliver of a face away."""
        shells = [self.links(number) for number in self._all("CLOSED_SHELL")]
        shells = [faces for faces in shells if "FACE" in self._bodies.get("".join(faces[:1]), "")]
        n_listed = len({face for faces in shells for face in faces})
        if n_found == 0 or n_found <= n_listed - min(map(len, shells), default=1):
            raise ValueError(
                f"the file's solids have {n_listed} faces, and {n_found} could be read: a body is "
                "damaged or hidden, or there is none. Export the solids again."
            )

    def unit(self) -> float | None:
        """The unit of length, in metres, of the top assembly. Its parts may have others."""
        parts = {part for _, part in self._usages}
        shapes = []
        for number in self._all("SHAPE_DEFINITION_REPRESENTATION"):
            owner, shape = self.links(number)[:2]
            product = "".join(self.links(owner)[:1])
            if product not in parts and self._bodies.get(product, "").startswith("PRODUCT_DEF"):
                shapes.append(shape)
        shapes += self._all("SHAPE_REPRESENTATION")  # If there are no products.
        for context in [link for shape in shapes for link in self.links(shape)[-1:]]:
            for link in self.links(context):
                if "LENGTH_UNIT(" in self._bodies[link]:
                    return self._metres(link)
        return None

    def _metres(self, unit: str) -> float | None:
        """An SI unit has a prefix. Any other is a measure: so many of another unit."""
        factor = 1.0
        for _ in range(10):
            if si := re.search(r"SI_UNIT\((?:\.(\w+)\.)?", self._bodies[unit]):
                metres = metres_in(f"{si[1] or ''}metre")
                return metres and float(f"{factor * metres:.12g}")
            measure = re.search(r"CONVERSION_BASED_UNIT\(,(#\d+)", self._bodies[unit])
            found = measure and re.search(r"([\d.E+-]+)\)?,(#\d+)", self._bodies[measure[1]])
            if not found:
                break
            factor *= float(found[1])
            unit = found[2]
        raise ValueError(f"the unit of length {unit} is not read. Export the file in millimetres.")


# OpenCASCADE's triangles come without the names of faces and solids, and healing may drop or
# reorder faces. It does keep each face's colour. So the text that it reads gives every named face
# a colour that stands for its names.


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
