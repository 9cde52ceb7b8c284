"""What may import what, and what one package may see of another."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import wossurrogate

ROOT = Path(wossurrogate.__file__).parent
SHARED = ["_arguments", "_kernels", "_records", "_costs", "_threads", "_optional", "_storage"]
PACKAGES = [
    *("sampling", "search", "tables", "domains", "networks", "trains", "formulas"),
    *("problems", "walks"),
    *("controls", "grid", "results", "estimators", "theory", "surrogate", "plot", "cli"),
]
LAYERS = SHARED + PACKAGES
STRANGERS = {("networks", "sampling"), ("networks", "domains")}
# Public in the standard library, despite the underscore.
NAMED_TUPLE_METHODS = {"_replace", "_asdict", "_fields", "_make"}


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def trees(layer):
    paths = [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]
    return {path: ast.parse(path.read_text("utf-8")) for path in paths}


def imports(path, nodes):
    """Each (module, name) that these nodes of a file take from wossurrogate."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in nodes:
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("wossurrogate") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            if module.partition(".")[0] == "wossurrogate":
                yield from ((module, x.name) for x in node.names if x.name != "__version__")


def test_every_module_has_a_layer():
    found = {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}
    assert found == {*LAYERS, "__init__", "__main__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_those_before_it_export(layer):
    for path, tree in trees(layer).items():
        for module, name in imports(path, ast.walk(tree)):
            used = [*module.split("."), wossurrogate._HOMES.get(name, name)][1]
            where = f"{path} imports {name} from {module}"
            assert LAYERS.index(used) <= LAYERS.index(layer), where
            assert (layer, used) not in STRANGERS, where
            if used != layer:
                assert module.count(".") <= 1, where
                assert not name.startswith("_"), where
                assert name in vars(import_module(f"wossurrogate.{used}")) or not module.count(".")


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_has_no_import_circle(package):
    """A method may import what is built on its class, as `Domain.__sub__` imports `Boolean`."""
    files = trees(package)
    known = {name_of(path) for path in files}
    graph = {
        name_of(path): {
            f"{module}.{name}" if f"{module}.{name}" in known else module
            for module, name in imports(path, tree.body)
        }
        for path, tree in files.items()
    }
    assert known <= set(TopologicalSorter(graph).static_order())


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_reads_only_its_own_private_attributes(package):
    """A subclass may use what its base defines, so `self`, `cls` and `super()` are not checked."""
    nodes = [(path, node) for path, tree in trees(package).items() for node in ast.walk(tree)]
    own = set(NAMED_TUPLE_METHODS)
    for _, node in nodes:
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            own.add(getattr(node, "attr", None) or getattr(node, "id", None))
    foreign = [
        f"{path}:{node.lineno} reads {ast.unparse(node)}"
        for path, node in nodes
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr not in own
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert foreign == []


def test_released_import_paths_stay():
    from wossurrogate.domains import load_domain

    assert load_domain is wossurrogate.load_domain


def test_public_names_load_without_torch_or_an_extra():
    code = (
        "import sys, wossurrogate; assert 'numba' not in sys.modules\n"
        "[getattr(wossurrogate, name) for name in dir(wossurrogate)]\n"
        "print(*{'torch', 'trimesh', 'shapely', 'matplotlib', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
