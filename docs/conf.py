"""Sphinx's settings. `sphinx-build -W docs site` builds the manual, with the extra `docs`."""

import re

import magnusgen

project, release = "magnusgen", magnusgen.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar = True
suppress_warnings = ["misc.highlighting_failure"]


def keep_stars(app, what, name, value, options, lines):
    """The docstrings write shapes such as (*sweep, n_paths), in which reStructuredText would see emphasis."""
    lines[:] = [re.sub(r"(?<=[( ])\*(?=[a-z])", r"\\*", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", keep_stars, priority=400)
