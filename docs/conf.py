"""The manual as a site: sphinx-build -W docs results/site"""

import re
from typing import Any

project = html_title = "nlcool_xsuite"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
html_static_path, html_css_files = ["style"], ["manual.css"]

smartquotes = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run the tutorial, and the site shows its stored output.

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings say what each argument is, in a physicist's words.
autodoc_preserve_defaults = True
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def _is_internal(_app: Any, _what: str, _name: str, member: Any, *_: Any) -> bool | None:
    return bool(re.match(r"Internal\b", getattr(member, "__doc__", None) or "")) or None


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _is_internal)
