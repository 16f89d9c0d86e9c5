"""Sphinx settings for the manual."""

import orthofe

project = "orthofe"
author = "The orthofe developers"
copyright = "2026, the orthofe developers"
release = orthofe.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath", "deflist"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
# Quotes in the docstrings mark values to type, so they stay straight.
smartquotes = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
html_theme = "alabaster"
# The theme's own width leaves too little room for the tables and for lines of code.
html_theme_options = {
    "page_width": "1240px",
    "sidebar_width": "250px",
    "body_max_width": "none",
    "code_font_size": "0.82em",
}
