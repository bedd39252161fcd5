"""Sphinx's settings. From the repository's root: ``sphinx-build -W -c docs . build/site``.

The source folder is the root, so that a link between the README, the pages and the notebooks is the
same in Markdown and on the site.
"""

import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE.parent), str(HERE / "_site")]

from opscale import __version__  # noqa: E402

project = html_title = "opscale"
release = __version__
copyright = "2026 The opscale developers"

extensions = ["myst_nb", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "opscale_site"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.rst"]
include_patterns += ["notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "venv"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # the stored outputs are shown; the tests execute the notebooks
highlight_language = "none"
smartquotes = False  # options such as "auto" must be fit to copy

default_role = "py:obj"
autosummary_generate = False
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False  # parameters that share a description stay together

html_theme = "pydata_sphinx_theme"
html_math_renderer = "mathml"
html_show_sourcelink = html_copy_source = False
html_show_search_summary = False  # it fetches pages, which a browser refuses from a folder
templates_path = ["_site/templates"]
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_sidebars = {"**": ["contents"]}
html_theme_options = {
    "navbar_center": [],
    "footer_end": [],
    "secondary_sidebar_items": ["page-toc"],
}
