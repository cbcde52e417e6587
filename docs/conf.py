"""Builds the manual as a site, with a reference made from the docstrings."""

import re
from importlib import import_module
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.nodes import make_refnode

import torchfof

PUBLIC_MODULES = ("torchfof", "torchfof.distributed", "torchfof.training")

project, release, copyright = "torchfof", torchfof.__version__, "The torchfof developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
source_suffix = {".md": "markdown", ".myst": "markdown", ".rst": "restructuredtext"}
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, so that a quoted "name" can be pasted into code
default_role = "literal"  # `name` in a docstring means what it does in Markdown

autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
autodoc_member_order = "bysource"  # which for a module is the order of __all__
napoleon_custom_sections = [("Attributes", "params_style")]  # which allows "w0, wa: ..."
napoleon_use_rtype = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", "torchfof"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_copy_source = html_use_index = html_domain_indices = False


def link_pages(app: Sphinx, what: str, name: str, thing: Any, _: Any, lines: list[str]) -> None:
    """A docstring's docs/PAGE.md becomes a link."""
    lines[:] = [re.sub(r"docs/([\w/-]+)\.md", r":doc:`/\1`", line) for line in lines]


def link_changelog(app: Sphinx, page: str, source: list[str]) -> None:
    """The changelog lies outside the manual's folder, so the site has a page that includes it."""
    source[0] = source[0].replace("](../CHANGELOG.md)", "](changelog.myst)")


def hide_private_arguments(
    app: Sphinx, what: str, name: str, thing: Any, _: Any, signature: str | None, result: Any
) -> tuple[str | None, Any]:
    return signature and re.sub(r", _\w+=\w+", "", signature), result


def link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    """A public name in backticks leads to its entry in the reference."""
    entries = app.env.domains.python_domain.objects
    for code in list(tree.findall(nodes.literal)):
        entry = entries.get("torchfof." + code.astext().split("(")[0].removeprefix("torchfof."))
        if entry and not isinstance(code.parent, nodes.reference | nodes.title):
            link = make_refnode(app.builder, page, entry.docname, entry.node_id, code.deepcopy())
            code.parent.replace(code, link)


def require_public_names(app: Sphinx, env: Any) -> None:
    for module in PUBLIC_MODULES:
        for name in import_module(module).__all__:
            if f"{module}.{name}" not in env.domains.python_domain.objects:
                logging.getLogger(__name__).warning(
                    f"the reference lacks {module}.{name}; give it a docstring"
                )


def setup(app: Sphinx) -> None:
    app.connect("source-read", link_changelog)
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("autodoc-process-signature", hide_private_arguments)
    app.connect("doctree-resolved", link_names)
    app.connect("env-check-consistency", require_public_names)
