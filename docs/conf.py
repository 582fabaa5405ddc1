"""The manual as a site: ``sphinx-build -W docs build/site``. It asks nothing of a network."""

import sys
from pathlib import Path

DOCS = Path(__file__).parent
sys.path[:0] = [str(DOCS), str(DOCS.parent)]

project = html_title = "smdjax"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "site_math",
    "site_navigation",
    "site_reference",
]

# The Markdown is that which code hosts show: their anchors, $x$, and fenced blocks of math.
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_dmath_allow_digits = myst_dmath_allow_space = False  # Prices stay text.

smartquotes = False  # They would make a dash of a flag's two hyphens.
default_role = "py:obj"
autodoc_typehints = "none"  # The docstrings give shapes, which say more.
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False
html_show_search_summary = False  # It fetches each page, which browsers refuse from file://.
