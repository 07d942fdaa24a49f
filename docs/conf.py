"""Sphinx's settings for the manual, which `make docs` builds. The site loads nothing from other hosts."""

import sys
from pathlib import Path

import distindex

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "distindex"
release = distindex.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "attributes", "command_reference"]

# The pages link to each other's headings as they would on a code host, where they are read too.
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_default_options = {"members": True, "undoc-members": True, "inherited-members": "tuple,BaseException"}
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"distindex {release}"
html_static_path = ["_site/manual.css"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
