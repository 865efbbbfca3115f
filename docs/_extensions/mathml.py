"""Typeset formulas as MathML when the site is built, so that reading it needs no network."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml


def inline(writer, node):
    """Write a formula inside a line."""
    writer.body.append(tex2mathml(node.astext(), as_block=False))
    raise nodes.SkipNode


def displayed(writer, node):
    """Write a formula on a line of its own."""
    formula = tex2mathml(node.astext().strip(), as_block=True)
    writer.body.append(f'<div class="math">{formula}</div>')
    raise nodes.SkipNode


def setup(app):
    """Offer the renderer "mathml"."""
    app.add_html_math_renderer("mathml", (inline, None), (displayed, None))
