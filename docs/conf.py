import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import momineq

project = "momineq"
author = "The momineq developers"
release = momineq.__version__
copyright = author
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "momineq"
html_static_path = ["static"]
html_css_files = ["width.css"]
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
html_math_renderer = "mathml"  # which browsers show with no script and no network


def write_math(translator, node):
    inline = isinstance(node, nodes.math)
    markup = convert(node.astext(), display="inline" if inline else "block")
    room = "" if inline else 'style="padding:0.4em 0" '  # or the limits of a sum make it scroll
    translator.body.append(markup.replace("<math ", f"<math {room}", 1))
    raise nodes.SkipNode


def name_the_authors(app, tree, page):
    """Show a citation as its authors' names, so that it reads as part of the sentence."""
    entries = (Path(app.srcdir) / "references.rst").read_text("utf-8")
    authors = dict(re.findall(r'^\.\. (\[\w+\]) (.+?), "', entries, re.MULTILINE))
    for link in list(tree.findall(nodes.reference)):
        if link.astext() in authors:
            link[:] = [nodes.Text(authors[link.astext()])]


def setup(app):
    app.connect("doctree-resolved", name_the_authors)
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
