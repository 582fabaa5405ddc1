"""Turns LaTeX into MathML as the site is built, so that pages need no script and no web font."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def render(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    if "\\" in mathml:  # The converter passes on a command that it does not know.
        logging.getLogger(__name__).warning("cannot render %s", node.astext(), location=node)
    translator.body.append(mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (render, None), (render, None))
    return {"parallel_read_safe": True}
