"""Offer each tutorial as a notebook and as a script, under the title of its page."""

from docutils import nodes
from sphinx.addnodes import download_reference


def link(target, text):
    """Return a link that downloads a file, given its path from the folder of the docs."""
    return download_reference("", "", nodes.inline(text=text), reftarget=f"/{target}")


def add_links(app, page):
    """Insert the links, if the page is a tutorial."""
    folder, _, name = app.env.docname.partition("/")
    if folder != "tutorials":
        return
    line = nodes.paragraph()
    line += nodes.Text("Download this tutorial as a ")
    line += link(f"tutorials/{name}.ipynb", "notebook")
    line += nodes.Text(" or as a ")
    line += link(f"../demos/{name}.py", "script")
    line += nodes.Text(". Run either in the folder demos of a clone.")
    page.next_node(nodes.section).insert(1, line)


def setup(app):
    """Run before Sphinx collects the files to download."""
    app.connect("doctree-read", add_links, priority=100)
