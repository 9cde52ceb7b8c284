"""Sphinx settings. `make docs` builds the manual into site/."""

import re

project = "wossurrogate"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "exclude-members": "set_fit_request, set_predict_request, set_score_request",
}
napoleon_use_ivar = True


def escape_bars(app, what, name, obj, options, lines):
    """Docstrings write |x| for a norm, which reStructuredText would take for a substitution."""
    for index, line in enumerate(lines):
        lines[index] = re.sub(r"(`+.*?`+)|\|", lambda found: found[1] or r"\|", line)


def setup(app):
    app.connect("autodoc-process-docstring", escape_bars)
