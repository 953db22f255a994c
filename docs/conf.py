"""Sphinx's settings. Run ``make docs``: it needs no network, and neither does the site."""

import logging
import os
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path

from sphinxcontrib.bibtex.plugin import register_plugin
from sphinxcontrib.bibtex.style.referencing import BracketStyle
from sphinxcontrib.bibtex.style.referencing.author_year import AuthorYearReferenceStyle

import selqr

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS / "_ext"))

# A dependency of the theme would otherwise add a handler that prints Dask's whole log.
handler = logging.StreamHandler()
handler.setLevel(logging.WARNING)
logging.basicConfig(handlers=[handler])

# The notebooks' kernels inherit this, and with any backend but their own they show no figure.
os.environ.pop("MPLBACKEND", None)

# Sphinx reads only what is under this folder.
shutil.rmtree(DOCS / "notebooks", ignore_errors=True)
shutil.copytree(DOCS.parent / "notebooks", DOCS / "notebooks", ignore=shutil.ignore_patterns(".*"))

project, release = "selqr", selqr.__version__
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinxcontrib.bibtex",
    "run_examples",
    "pictures",
    "results",
    "folder_links",
]
exclude_patterns = ["_templates"]
templates_path = ["_templates"]

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_merge_streams = True

default_role = "py:obj"  # a docstring's `name` is a link, if it names something
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types
numpydoc_show_class_members = False

bibtex_bibfiles = ["references.bib"]
bibtex_default_style = "plain"
bibtex_reference_style = "round"

html_theme = "furo"
html_title = "selqr"
html_static_path = ["_static"]
html_css_files = ["outputs.css"]
html_copy_source = False
html_show_copyright = False


@dataclass
class RoundBrackets(AuthorYearReferenceStyle):
    """Whang (2004), not Whang [2004]."""

    bracket_textual: BracketStyle = field(default_factory=lambda: BracketStyle("(", ")"))
    bracket_parenthetical: BracketStyle = field(default_factory=lambda: BracketStyle("(", ")"))


register_plugin("sphinxcontrib.bibtex.style.referencing", "round", RoundBrackets)
