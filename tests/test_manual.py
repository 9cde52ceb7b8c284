"""Every Python snippet of the manual runs, and so do the examples in docstrings."""

import doctest
import importlib
import re
import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
DOCUMENTED = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("wossurrogate/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs/tutorial/module.step", tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_snippets(page, tmp_path, capsys):
    script = tmp_path / "snippets.py"
    script.write_text("\n".join(snippets(page)), "utf-8")
    assert runpy.run_path(str(script), run_name="__main__")
    if page == PAGES[0]:
        shown = re.search(r"^```text\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)[1]
        assert capsys.readouterr().out.startswith(shown)


@pytest.mark.parametrize("module", DOCUMENTED)
def test_docstring_examples(module):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.testmod(importlib.import_module(module), optionflags=flags)
    assert attempted > failed == 0


def test_the_readme_links_to_files_that_exist():
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[0].read_text("utf-8"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_opening_walk_points_to_code_that_exists():
    pointers = re.findall(
        r"^\| \d\. .*? \| `(.+?)`(?:: .*?`(\w+)`)?",
        (ROOT / "docs/index.md").read_text("utf-8"),
        re.M,
    )
    assert len(pointers) == 8
    for place, name in pointers:
        code = (ROOT / "wossurrogate" / place).read_text("utf-8")
        assert f"class {name}" in code or not name, place


def test_the_page_of_methods_names_modules_that_exist():
    paths = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/methods.md").read_text("utf-8"))
    assert paths
    assert [path for path in paths if not (ROOT / "wossurrogate" / path).exists()] == []
