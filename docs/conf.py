"""Sphinx's settings for the manual."""

import rowsift

project = "rowsift"
release = rowsift.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
html_theme = "furo"
html_show_copyright = False

myst_heading_anchors = 3
default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings say the same in words.
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

_OF_A_LOSS = "classifies", "convex", "curvature", "derivative", "gradient", "growth", "value"


def _is_internal(app, what, name, member, skip, options):
    """Leave out scikit-learn's routing methods, and what a loss says only to the solvers."""
    is_trait = what == "class" and app.env.docname == "reference/losses"
    return skip or name.endswith("_request") or (is_trait and name not in _OF_A_LOSS)


def setup(app):
    """Register the filter of members."""
    app.connect("autodoc-skip-member", _is_internal)
