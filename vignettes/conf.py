"""The manual as a site: sphinx-build -W vignettes build/site, after pip install ".[docs]"."""

from docutils import nodes
from latex2mathml.converter import convert

import e2bstats

project, release = "e2bstats", e2bstats.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinxarg.ext"]
html_theme, html_title, html_show_copyright = "furo", f"e2bstats {release}", False
default_role = "py:obj"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
numpydoc_show_class_members, toc_object_entries_show_parents = False, "hide"
html_math_renderer = "mathml"


def write_math(writer, node):
    """Typeset as MathML, so that the site needs no script from elsewhere."""
    block = isinstance(node, nodes.math_block)
    math = convert(node.astext(), display="block" if block else "inline")
    writer.body.append(f"<p>{math}</p>" if block else math)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
