"""Sphinx settings. The build needs no network, and runs no notebook."""

project = "isa-plugins"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = project
html_show_copyright = False
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
# The tools document their less common parameters in these groups.
_groups = [
    "Input options",
    "What to look for",
    "Significance options",
    "Search options",
    "Plugin options",
    "Run options",
    "Other options",
]
napoleon_custom_sections = [("Returns", "notes_style"), *((title, "params_style") for title in _groups)]
