"""The settings of the site that `make docs` builds."""

import sys
from importlib.metadata import version as version_of
from pathlib import Path

sys.path.append(str(Path(__file__).parent / "_extensions"))

project = "slod_fenicsx"
author = "The slod_fenicsx developers"
release = version_of(project)

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "downloads",
    "mathml",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

# The pages are Markdown that reads the same in the repository.
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
# The Makefile has run the notebooks. Their progress bars are of no use on a page.
nb_execution_mode = "off"
nb_output_stderr = "remove"
nb_merge_streams = True

# Docstrings put code between single backticks.
default_role = "literal"
autoclass_content = "both"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_show_sourcelink = False
