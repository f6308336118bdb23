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
