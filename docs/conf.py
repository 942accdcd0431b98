"""Sphinx's settings. The site is the README, the pages that it links to, and the reference."""

import re
import shutil
from importlib import import_module
from pathlib import Path

from sphinx.application import Sphinx

import tsallis_torch

project = "tsallis-torch"
release = tsallis_torch.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
default_role = "literal"
autosummary_generate = False
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # The docstrings give the shapes, which say more than the types.
napoleon_use_ivar = True
smartquotes = False  # A prime marks a transpose.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False

SECTIONS = {
    "learning": "Learning from data",
    "design": "A controller from one log",
    "control": "Control with a known model",
    "modules": "Torch modules",
    "entropy": "The q-Gaussian",
    "portfolio": "Allocation",
    "integrations": "Stable-Baselines3",
    "_common": "Warnings",
}


def public_names() -> dict[str, list[tuple[str, str]]]:
    """Return the module and the name of everything public, by the folder whose section shows it."""
    names: dict[str, list[tuple[str, str]]] = {folder: [] for folder in SECTIONS}
    for name in tsallis_torch.__all__:
        folder = getattr(tsallis_torch, name).__module__.split(".")[1]
        names[folder].append(("tsallis_torch", name))
    portfolio = import_module("tsallis_torch.portfolio")
    names["portfolio"] = [(portfolio.__name__, name) for name in portfolio.__all__]
    names["integrations"] = [("tsallis_torch.integrations.sb3", "TsallisSAC")]
    return names


def reference() -> str:
    """Return a section for each folder: a table of its names, and then their docstrings."""
    lines = []
    for folder, names in public_names().items():
        names.sort(key=lambda entry: entry[1][0].isupper())  # Functions lead, as they make most of the rest.
        lines += [f"## {SECTIONS[folder]}", "```{eval-rst}", ".. autosummary::", "   :nosignatures:", ""]
        lines += [f"   ~{module}.{name}" for module, name in names]
        for module, name in names:
            if isinstance(getattr(import_module(module), name), type):
                lines += ["", f".. autoclass:: {module}.{name}", "   :members:"]
                if name.endswith("Controller"):  # Both kinds inherit `forward`.
                    lines += ["   :inherited-members: Module"]
            else:
                lines += ["", f".. autofunction:: {module}.{name}"]
        lines += ["```"]
    return "\n".join(lines)


def contents(readme: str) -> str:
    """Return the sidebar: the pages of the README's manual, in its order."""
    manual = readme.partition("## Manual")[2]
    pages = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.md\)", manual))
    return "\n".join(["```{toctree}", ":hidden:", *pages, "```"])


def complete_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += "\n" + contents(source[0])
    elif page == "docs/reference":
        source[0] += "\n" + reference()


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete_page)
    app.connect("build-finished", add_index)
