"""The files and commands that the manual shows."""

import re
from pathlib import Path

import pytest

from wossurrogate.cli._main import commands

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("page", ["files.md", "command-line.md"])
def test_snippets(run, page):
    """A block that starts with a file's name is saved; any other text must have been printed."""
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.M | re.S)
    printed = ""
    for language, text in blocks:
        if file := re.match(r"# (\S+\.\w+)\n", text):
            Path(file[1]).write_text(text)
            assert language != "toml" or run(f"check {file[1]}").code == 0
        elif language == "sh":
            for line in text.splitlines():
                code, printed, err = run(line.removeprefix("wossurrogate "))
                assert code == 0, err
        elif language != "python":
            assert text in printed
    assert printed


def test_every_option_is_documented():
    page = (DOCS / "command-line.md").read_text("utf-8")
    for command in commands.commands.values():
        for parameter in command.params:
            assert any(f"`{name}" in page or f"{name.upper()}`" in page for name in parameter.opts)
