"""Sphinx's settings. The site's source is the whole repository, so that links which work between
its files also work between pages. docs/architecture.md has the command.
"""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import geogam

ROOT = Path(__file__).parents[1]
REFERENCE = ["functions", "terms", "families", "fit", "results", "meshes", "datasets", "sklearn"]

PAGE_TABLE = re.compile(r"^\| ([A-Z][^|]+) \| \|\n\|---\|---\|\n((?:\|.*\n)+)", re.MULTILINE)

project, release = "geogam", geogam.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["README.md", "data/*.md", "docs/**", "notebooks/**"]
exclude_patterns = ["**/.ipynb_checkpoints"]

default_role = "code"
smartquotes = False
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_heading_anchors = 3
nb_execution_mode = "off"

html_theme, html_title = "furo", "geogam"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
html_additional_pages = {"index": "redirect.html"}
html_static_path, html_css_files = ["static"], ["tables.css"]
templates_path = ["templates"]
copybutton_exclude = ".linenos, .gp, .go"


def _contents(caption: str | None, pages: list[str]) -> str:
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The side bar follows the README's tables of pages, and the lessons' numbers."""
    lessons = [path.stem for path in (ROOT / "notebooks").glob("*.ipynb")]
    lessons.sort(key=lambda lesson: int(lesson.partition("-")[0]))
    if name == "README":
        source[0] += _contents(None, ["docs/gallery"])
        for caption, rows in PAGE_TABLE.findall(source[0]):
            source[0] += _contents(caption, re.findall(r"^\| \[[^]]+\]\((.+?)\.md\)", rows, re.M))
        course = ["notebooks/README", *(f"notebooks/{lesson}" for lesson in lessons)]
        source[0] += _contents("Course", course)
        source[0] += _contents("Reference", [f"docs/reference/{page}" for page in REFERENCE])
    if name == "notebooks/README":
        source[0] += _contents(None, [f"solutions/{lesson}" for lesson in lessons])


def write_equation(writer: HTML5Translator, node: nodes.Element) -> None:
    """As MathML, which a browser draws with no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    # The converter sets no space round a tilde, nor between a logarithm and its argument.
    latex = re.sub(r"\\sim\b", r"\\;\\sim\\;", node.astext())
    latex = re.sub(r"\\log\b(?!\s*(\(|_|\\\{))", r"\\log\\,", latex)
    writer.body.append(convert(latex, display=display))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_equation, None), (write_equation, None))
    app.connect("source-read", add_contents)
