"""The manual as a site: make docs. It needs no network, to build or to read.

The README is its first page, and the README's table of pages its navigation.
"""

import re
import runpy
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

DOCS = Path(__file__).parent
ROOT = DOCS.parent

project = html_title = "fem_inverse"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
myst_dmath_allow_digits = myst_dmath_allow_space = False
default_role = "literal"
smartquotes = False
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
napoleon_use_ivar, napoleon_use_param = True, False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site"], ["site.css"]


def toctree(caption, entries, *, hidden=True):
    options = f":caption: {caption}\n:hidden:\n" if hidden else ":maxdepth: 1\n"
    return "\n```{toctree}\n" + options + "\n" + "\n".join(entries) + "\n```\n"


def first_page():
    text = (ROOT / "README.md").read_text("utf-8")
    for part, cell in re.findall(
        r"^\| (.+?) \| (\[.*) \|$", text.split("## Documentation")[1], re.M
    ):
        pages = re.findall(r"\]\((?:docs/)?(.+?)\.md\)", cell)
        if part == "Gallery":
            text = text.replace("| Gallery |", "| [Gallery](gallery.md) |")
            pages = ["gallery", *pages]
        text += toctree(part, [*pages, *["reference"] * ("interface" in pages)])
    return text


def overview():
    """The gallery's pictures on one page, in the README's order."""
    readme, cards = (ROOT / "README.md").read_text("utf-8"), []
    for name in re.findall(r"gallery/(.+?)\.md", readme.split("## Documentation")[1]):
        title = (DOCS / "gallery" / f"{name}.md").read_text("utf-8").splitlines()[0].lstrip("# ")
        cards.append(f"- [![](images/{name}.png){title}](gallery/{name}.md)\n")
    return "# All pictures\n\nFind a problem like yours, and copy its page.\n\n" + "".join(cards)


def reference():
    """A page for each module, from the docstrings of the names that docs/interface.md lists."""
    from importlib import import_module

    pages = {}
    for module, names in runpy.run_path(str(ROOT / "scripts" / "interface.py"))["public"]().items():
        entries = [
            f".. autoclass:: {module}.{name}\n   :members:\n"
            if isinstance(getattr(import_module(module), name), type)
            else f".. autofunction:: {module}.{name}\n"
            for name in names
        ]
        pages[module] = f"# `{module}`\n\n```{{eval-rst}}\n" + "\n".join(entries) + "```\n"
    listing = "# Reference\n\nEach name of [the interface](interface.md), with its arguments.\n"
    return {"reference": listing + toctree("", pages, hidden=False), **pages}


def gather_sources(app):
    """Sphinx wants all pages in one folder, so it gets a copy of docs/ with those that are made."""
    stage = Path(app.outdir).parent / "site-sources"
    shutil.rmtree(stage, ignore_errors=True)
    shutil.copytree(DOCS, stage)
    outer = {"index": first_page(), "CONTRIBUTING": (ROOT / "CONTRIBUTING.md").read_text("utf-8")}
    for name, text in (outer | {"gallery": overview()} | reference()).items():
        (stage / f"{name}.md").write_text(re.sub(r'(\]\(|src=")docs/', r"\1", text), "utf-8")
    for page in stage.glob("*.md"):
        page.write_text(page.read_text("utf-8").replace("](../CONTRIB", "](CONTRIB"), "utf-8")
    app.srcdir = type(app.srcdir)(stage)


def as_mathml(translator, node):
    """Browsers draw MathML themselves, so no script is needed."""
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    translator.body.append(f'<div class="equation">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def as_plain_text(app, what, name, thing, options, lines):
    """Docstrings use stars and bars for mathematics, and put endings on names, as in `Term`s."""
    for k, line in enumerate(lines):
        parts = re.split(r"(`+[^`]*`+)", line)
        parts[::2] = [re.sub(r"[*|]", r"\\\g<0>", part) for part in parts[::2]]
        parts[2::2] = ["\\ " * part[:1].isalnum() + part for part in parts[2::2]]
        lines[k] = "".join(parts)


def setup(app):
    app.connect("autodoc-process-docstring", as_plain_text, priority=100)
    gather_sources(app)
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
