import doctest
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "statsmodels_frm"
copyright = "2026, the statsmodels_frm developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "matplotlib.sphinxext.plot_directive",
    "run",
]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = project
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
napoleon_use_ivar = True
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
plot_formats = [("png", 110)]
plot_html_show_formats = plot_html_show_source_link = False
plot_include_source = True
doctest_global_setup = "from statsmodels_frm import *"
