"""The TOML problem file. Its keys are the names of the Python arguments."""

from __future__ import annotations

import difflib
import inspect
import operator
import os
import re
import tomllib
from collections.abc import Callable, Collection
from functools import lru_cache, partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import Floats, as_count, brief
from ..domains import (
    MAX_SHAPES,
    Ball,
    Box,
    Domain,
    Mesh,
    Polygon,
    Polytope,
    SignedDistance,
    composed,
    is_geometry_file,
    load_domain,
)
from ..tables import decode, naming, read_bytes
from ._data import Field, Neumann, Robin
from ._materials import Material
from ._problem import EllipticProblem, ExitFunctional, Problem, TransientProblem
from ._sources import GaussianSource, PointSource, RegionSource

VERSION = 1
MAX_NESTING = 32
_WALL_KEYS = "h", "ambient", "flux", "total"


def _signed_distance(function: Any, lower: Any, upper: Any, *, name: str | None = None) -> Domain:
    if not isinstance(function, str):
        raise ValueError(f'function must be a formula such as "hypot(x, y) - 1"; got {function!r}.')
    _distance_field(function, np.size(lower))
    return SignedDistance(partial(distance_formula, function), lower, upper, name=name)


def distance_formula(text: str, points: Floats) -> Floats:
    """Pickles refer to this function by name, so it may not move."""
    return _distance_field(text, points.shape[1])(points)


@lru_cache(maxsize=128)
def _distance_field(text: str, dim: int) -> Field:
    return Field("function", text, dim)


_SHAPES: dict[str, Callable[..., Domain]] = {
    "box": Box,
    "ball": Ball,
    "polytope": Polytope,
    "polygon": Polygon,
    "mesh": Mesh,
    "signed_distance": _signed_distance,
}
_BOOLEANS = {"difference": operator.sub, "intersection": operator.and_, "union": operator.or_}
_FORMS: dict[str, Callable[..., Problem]] = {
    "elliptic": EllipticProblem,
    "poisson": EllipticProblem.poisson,
    "convection_diffusion": EllipticProblem.convection_diffusion,
    "functional": ExitFunctional,
    "transient": TransientProblem,
}


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a problem from a TOML file. Reading it runs no code.

    ``[domain]`` has a ``shape`` with that shape's arguments, or a ``file``, relative to the
    problem file, with the options of `load_domain`. The shapes ``difference``, ``intersection``
    and ``union`` take a list of ``operands``, and ``outside`` takes one. Any of them may have a
    table ``with_parts``, whose values are names, shapes or lists of them.
    ``[equation]`` has a ``form`` (``elliptic``, the default, ``poisson``, ``convection_diffusion``,
    ``transient`` or ``functional``) with that form's arguments.
    A table in ``boundary`` with ``flux`` or ``total``, or with ``h`` and ``ambient``, is a wall.
    A table in ``source`` is a concentrated source: it has a ``position``, perhaps with a ``width``,
    or a ``region``, and a ``strength``. ``[equation.materials.NAME]`` has a `Material`'s arguments,
    and ``[equation.contacts]`` has lines like ``chip.default = 5e-5``.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    EllipticProblem, TransientProblem or ExitFunctional

    Examples
    --------
    >>> text = "domain = {shape = 'box', lower = [0], upper = [1]}\\nequation.source = 'x'"
    >>> _ = Path("rod.toml").write_text(text)
    >>> load_problem("rod.toml").source
    'x'
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a TOML file; got {brief(path)}.")
    path = Path(path).expanduser()
    if is_geometry_file(path):
        raise ValueError(
            f"{path} is a geometry file, not a problem. Name it in a TOML file, as "
            f'file = "{path.name}" under [domain], and give the [equation] there.'
        )
    data = read_bytes(path)
    with naming(path):
        document = _parse(decode(data))
        version = as_count("version", document.get("version", VERSION))
        if version > VERSION:
            raise ValueError(
                f"the file has version = {version}, and this wossurrogate reads up to version "
                f"{VERSION}. Upgrade wossurrogate to open it."
            )
        _check_keys(document, ("version", "domain", "equation"), ("domain", "equation"))
        with naming("[equation]"):  # Before the domain, which may take a while to load.
            equation = dict(_as_table(document["equation"]))
            form = _FORMS[_word("form", equation.pop("form", "elliptic"), _FORMS)]
            _check_arguments(equation, form, "form")
        reader = _DomainReader(path.parent)
        domain = reader.read(document["domain"], "domain", depth=0)
        if "source" in equation:
            equation["source"] = _read_source(equation["source"], "equation.source", reader)
        if "materials" in equation:
            equation["materials"] = _read_materials(equation["materials"], reader)
        if "contacts" in equation:
            equation["contacts"] = _read_contacts(equation["contacts"])
        with naming("[equation]"):
            if isinstance(table := equation.get("boundary"), dict):
                equation["boundary"] = _read_boundary(table, domain.parts)
            return _call(form, domain, **equation)


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("the file's brackets are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        hints = {
            "\\\\": " Write paths with / or in single quotes.",
            "[“”‘’]": ' Use straight quotes, as in "box".',
            "[\xa0−–]": " Retype the line: it has a no-break space or a typographic minus.",
            r"=\s*-?\d+,\d|[=\[,\s]-?\.\d|\d\.(\s|,|]|$)": " Write numbers like 0.5 and 1.0.",
            r"=\s*[^\s\"'\[{]": " Put words and formulas in quotes.",
        }
        hint = next((hint for sign, hint in hints.items() if re.search(sign, line)), "")
        raise ValueError(f"this is not valid TOML: {error}, in {brief(line)}.{hint}") from None


class _DomainReader:
    """Builds the shapes of one file, whose geometry files are relative to `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._n_shapes = 0

    def read(self, table: Any, place: str, depth: int) -> Domain:
        with naming(f"[{place}]"):
            arguments = dict(_as_table(table))
        chosen = arguments.pop("with_parts", {})
        domain = self._read_shape(arguments, place, depth)
        place = f"{place}.with_parts"
        with naming(f"[{place}]"):
            _as_table(chosen)
        parts = {composed(x): self.selection(chosen[x], f"{place}.{x}", depth) for x in chosen}
        with naming(f"[{place}]"):
            return domain.with_parts(**parts)

    def selection(self, value: Any, place: str, depth: int) -> Any:
        """A part's name, a shape, or a list of them."""
        if isinstance(value, list):
            return [self.selection(x, f"{place}[{i}]", depth) for i, x in enumerate(value)]
        if isinstance(value, dict):
            return self.read(value, place, depth + 1)
        return composed(value) if isinstance(value, str) else value

    def _read_shape(self, arguments: dict[str, Any], place: str, depth: int) -> Domain:
        self._n_shapes += 1
        if depth > MAX_NESTING or self._n_shapes > MAX_SHAPES:
            raise ValueError(
                f"a domain may have {MAX_SHAPES:,} shapes, nested {MAX_NESTING} deep, and this "
                "one has more. List shapes side by side in one operands, or use a geometry file."
            )
        with naming(f"[{place}]"):
            if isinstance(arguments.get("name"), str):
                arguments["name"] = composed(arguments["name"])
            if "file" in arguments:
                return self._from_file(arguments)
            if "shape" not in arguments:
                known = {key for shape in _SHAPES.values() for key in _parameters(shape)}
                _check_keys(arguments, ["shape", "file", "operands", *sorted(known)], ())
                raise ValueError('give a shape, as shape = "box", or a file, as file = "part.stl".')
            shape = _word("shape", arguments.pop("shape"), [*_SHAPES, *_BOOLEANS, "outside"])
            if shape in _SHAPES:
                _check_arguments(arguments, _SHAPES[shape], "shape")
                return _call(_SHAPES[shape], **arguments)
            _check_keys(arguments, ("shape", "operands"), ("operands",))
            tables = arguments["operands"]
            if shape == "outside":
                tables = tables if isinstance(tables, list) else [tables]
                if len(tables) != 1:
                    raise ValueError(
                        f"outside takes one shape, under [[{place}.operands]]; got {len(tables)}. "
                        "For several bodies, make that shape their union."
                    )
            elif not isinstance(tables, list) or len(tables) < 2:
                raise ValueError(
                    f"operands must list two or more shapes, each under [[{place}.operands]]; "
                    f"got {brief(tables)}."
                )
        operands = [
            self.read(operand, f"{place}.operands[{index}]", depth + 1)
            for index, operand in enumerate(tables)
        ]
        with naming(f"[{place}]"):
            return ~operands[0] if shape == "outside" else reduce(_BOOLEANS[shape], operands)

    def _from_file(self, arguments: dict[str, Any]) -> Domain:
        if "shape" in arguments:
            raise ValueError("give shape or file, not both.")
        file = arguments.pop("file")
        _check_arguments(arguments, load_domain, "file")
        if isinstance(file, dict) and file:
            paths = {composed(part): self._path(name) for part, name in file.items()}
            return _call(load_domain, paths, **arguments)
        return _call(load_domain, self._path(file), **arguments)

    def _path(self, file: Any) -> Path:
        if not isinstance(file, str) or not file:
            raise ValueError(f'file must be a path such as "part.stl"; got {brief(file)}.')
        return self._folder / os.path.expanduser(file.replace("\\", "/"))


def _read_source(value: Any, place: str, reader: _DomainReader) -> Any:
    """A field as it is, a table as a concentrated source, and a list term by term."""
    if isinstance(value, list) and not place.endswith("]"):
        return [_read_source(term, f"{place}[{i}]", reader) for i, term in enumerate(value)]
    if not isinstance(value, dict):
        return value
    arguments = dict(value)
    if "region" in arguments:
        region = reader.read(arguments.pop("region"), f"{place}.region", depth=0)
        with naming(f"[{place}]"):
            _check_keys(arguments, ("region", "strength"), ())
            return _call(RegionSource, region, **arguments)
    with naming(f"[{place}]"):
        _check_keys(arguments, ("position", "width", "region", "strength"), ("position",))
        return _call(GaussianSource if "width" in arguments else PointSource, **arguments)


def _read_materials(tables: Any, reader: _DomainReader) -> dict[str, Material]:
    """A region is a shape or a solid's name, which by default is the material's own."""
    with naming("[equation.materials]"):
        _as_table(tables)
    materials = {}
    for name, table in tables.items():
        place = f"equation.materials.{name}"
        with naming(f"[{place}]"):
            arguments = {"region": name} | _as_table(table)
            _check_keys(arguments, _parameters(Material), ())
        region = reader.selection(arguments.pop("region"), f"{place}.region", depth=0)
        with naming(f"[{place}]"):
            materials[composed(name)] = _call(Material, region, **arguments)
    return materials


def _read_contacts(table: Any) -> dict[tuple[str, str], Any]:
    if not (isinstance(table, dict) and all(isinstance(x, dict) for x in table.values())):
        raise ValueError(
            "[equation.contacts] has a line for each pair of materials, such as chip.default = "
            f"5e-5; got {brief(table)}."
        )
    return {
        (composed(first), composed(second)): resistance
        for first, row in table.items()
        for second, resistance in row.items()
    }


def _call(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """In a file, a value of the wrong type is a mistake like any other."""
    for key, value in keywords.items():
        if _holds_truth_value(value) and key != "fill_holes":
            raise ValueError(f"{key} takes no true or false; got {brief(value)}.")
    try:
        return function(*arguments, **keywords)
    except TypeError as error:
        raise ValueError(str(error)) from None


def _holds_truth_value(value: Any) -> bool:
    return (
        any(map(_holds_truth_value, value)) if isinstance(value, list) else isinstance(value, bool)
    )


def _read_boundary(table: dict[str, Any], parts: Collection[str]) -> Any:
    """A wall for the whole boundary, or a value or a wall for each part."""
    if _is_wall(table, "", parts):
        return _read_wall(table, "boundary")
    return _undotted(table, "", parts)


def _undotted(table: dict[str, Any], prefix: str, parts: Collection[str]) -> dict[str, Any]:
    """TOML reads a part name such as fin.x0_max as a table within a table, as it does a wall."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = prefix + composed(key)
        if not isinstance(value, dict) or not value:
            flat[name] = value
        elif _is_wall(value, f"{name}.", parts):
            flat[name] = _read_wall(value, f"boundary.{name}")
        else:
            flat |= _undotted(value, f"{name}.", parts)
    return flat


def _is_wall(table: dict[str, Any], prefix: str, parts: Collection[str]) -> bool:
    """A part may itself be called flux or h."""
    return any(key.lower() in _WALL_KEYS and prefix + key not in parts for key in table)


def _read_wall(table: dict[str, Any], place: str) -> Neumann | Robin:
    with naming(place):
        _check_keys(table, _WALL_KEYS, ["h"] if "ambient" in table else [])
        if "total" in table and "h" in table:
            raise ValueError("total is for a wall without h. Give this one a flux.")
        return _call(Robin if "h" in table else Neumann, **table)


def _as_table(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"expected one table of keys and values; got {brief(value)}.")
    return value


def _word(key: str, value: Any, choices: Collection[str]) -> str:
    word = re.sub("[- ]", "_", value.strip().lower()) if isinstance(value, str) else ""
    if word not in choices:
        raise ValueError(f"unknown {key} {brief(value)}.{_suggestion(word, choices)}")
    return word


def _parameters(function: Callable[..., Any]) -> dict[str, bool]:
    """Whether each argument is required, leaving out those that a file gives in another way."""
    return {
        name: parameter.default is parameter.empty
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in ("domain", "path_or_object")
    }


def _check_arguments(table: dict[str, Any], function: Callable[..., Any], selector: str) -> None:
    parameters = _parameters(function)
    required = [name for name, is_required in parameters.items() if is_required]
    _check_keys(table, [selector, *parameters], required)


def _check_keys(table: dict[str, Any], known: Collection[str], required: Collection[str]) -> None:
    for key in table:
        if key not in known:
            forms = [name for name, form in _FORMS.items() if key in _parameters(form)]
            home = f' It belongs under [equation], with form = "{forms[0]}".' if forms else ""
            raise ValueError(f"unknown key {brief(key)}.{home}{_suggestion(key, known)}")
    for key in required:
        if key not in table:
            raise ValueError(f"{key!r} is missing. Add it.")


def _suggestion(word: str, choices: Collection[str]) -> str:
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f" Did you mean {by_lower[close[0]]!r}?"
    return f" The choices are {', '.join(choices)}."
