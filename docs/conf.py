"""The settings of Sphinx for `scripts/site`. Nothing here reaches the network."""

from sphinx.application import Sphinx

import parvarpro

project = "parvarpro"
author = "The parvarpro developers"
release = parvarpro.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
# The pages link to headings as they do on a forge, so that they can be read in either place.
myst_heading_anchors = 4
# Dashes only: the straight quotes of a value must survive copying.
smartquotes_action = "D"

# `name` in a docstring is code, and a link if the reference has that name.
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
# Several names may share one description, which only the plain lists show rightly.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"parvarpro {release}"
html_show_copyright = False
html_copy_source = False

# Users get these from a function and never construct them, so their arguments would only be noise.
_RETURNED = ("parvarpro.Result", "parvarpro.Data")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", lambda _, kind, name, *rest: ("", "") if name in _RETURNED else None)
