"""Settings for `sphinx-build -W docs build/manual`."""

import re

import rtqmc

project, release = "rtqmc", rtqmc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
napoleon_use_ivar = True


def as_restructured_text(app, what, name, subject, options, lines):
    """Bars and underscores in formulas are no markup."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            pieces = re.split(r"(`[^`]*`)", line)
            pieces[::2] = [re.sub(r"\||(?<=\w)_(?=\W)", r"\\\g<0>", piece) for piece in pieces[::2]]
            lines[index] = "".join(pieces)


def setup(app):
    app.connect("autodoc-process-docstring", as_restructured_text)
