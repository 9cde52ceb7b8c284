"""What may import what."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import wossurrogate

ROOT = Path(wossurrogate.__file__).parent
LAYERS = [
    *("_arguments", "_compile", "_optional", "_storage"),
    *("sampling", "domains", "networks", "problems", "walks", "controls", "estimators"),
    *("theory", "surrogate", "plot", "cli"),
]
STRANGERS = {("networks", "sampling"), ("networks", "domains")}


def imported_layers(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = ""
            if isinstance(node, ast.ImportFrom):
                prefix = resolve_name("." * node.level + (node.module or ""), package) + "."
            for alias in node.names:
                top, _, rest = (prefix + alias.name).partition(".")
                if top == "wossurrogate" and rest != "__version__":
                    name = rest.partition(".")[0]
                    yield wossurrogate._HOMES.get(name, name)


def test_every_module_has_a_layer():
    found = {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}
    assert found == {*LAYERS, "__init__", "__main__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    for path in [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]:
        for used in imported_layers(path):
            assert LAYERS.index(used) <= LAYERS.index(layer), f"{path} imports {used}"
            assert (layer, used) not in STRANGERS, f"{path} imports {used}"


def test_public_names_load_without_torch_or_an_extra():
    code = (
        "import sys, wossurrogate; assert 'numba' not in sys.modules\n"
        "[getattr(wossurrogate, name) for name in dir(wossurrogate)]\n"
        "print(*{'torch', 'trimesh', 'shapely', 'matplotlib', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
