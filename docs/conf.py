from importlib.metadata import version as installed_version
from pathlib import Path

import jupytext

project = "dolfinx_sparseinv"
author = copyright = "The dolfinx_sparseinv developers"
release = installed_version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
html_theme = "furo"
html_title = "DOLFINx sparseinv"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # for 100 columns


def write_gallery(app):
    """A page from each demo: its comments as prose, and its code as it stands."""
    pages = Path(app.srcdir) / "demos"
    pages.mkdir(exist_ok=True)
    for script in (pages.parents[1] / "demos").glob("demo_*.py"):
        cells = jupytext.read(script, fmt="py:percent").cells
        parts = [
            c.source if c.cell_type == "markdown" else f"```python\n{c.source}\n```" for c in cells
        ]
        files = (
            f"{{download}}`{name} <../../demos/{name}>`" for name in (script.name, "common.py")
        )
        parts.append(f"To run this, put {' and '.join(files)} in one folder.\n")
        (pages / f"{script.stem}.md").write_text("\n\n".join(parts), encoding="utf-8")


def setup(app):
    app.connect("builder-inited", write_gallery)
