"""A Sphinx extension: the contents from the README, the API reference, and offline equations."""

import inspect
import re
import shutil
from importlib import import_module
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

PACKAGES = ["", "data", "scaling", "validation", "capital", "severity", "severity.stable"]
PACKAGES += ["selection", "regimes", "estimation", "errors"]
# The inherited members of Python's and scikit-learn's classes are not ours to document.
FOREIGN = "BaseException, str, float, tuple, BaseEstimator, _MetadataRequester, _SetOutputMixin"
MEMBERS = f"   :members:\n   :inherited-members: {FOREIGN}\n"


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.add_html_math_renderer("mathml", (_equation, None), (_equation, None))
    app.connect("builder-inited", _write_reference)
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
    return {"parallel_read_safe": True}


def _equation(translator: nodes.NodeVisitor, node: nodes.Element) -> None:
    """MathML, which browsers draw without a script or a download."""
    if isinstance(node, nodes.math_block):
        lines = node.astext().strip().split("\n\n")
        parts = [convert(line, display="block") for line in lines]
        translator.body.append(f'<div class="equation">{"".join(parts)}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """Each table under the README's last heading becomes a section of the sidebar."""
    if name == "docs/api":
        source[0] += "\n## Reference\n\n```{toctree}\n:maxdepth: 1\n\n"
        source[0] += "".join(f"reference/{_module(package)}\n" for package in PACKAGES) + "```\n"
    if name != app.config.root_doc:
        return
    for caption, rows in re.findall(r"^\| (.+?) \| Covers \|\n((?:\|.*\n)+)", source[0], re.M):
        pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.(?:md|ipynb)\)", rows))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def _write_reference(app: Sphinx) -> None:
    """A page for each package, and one for each public name where it is first exported."""
    pages, homes = {}, {}
    for module in map(_module, PACKAGES):
        listed, own = [], []
        package = import_module(module)
        for name in package.__all__:
            value = getattr(package, name)
            if not (inspect.isclass(value) or inspect.isroutine(value)):
                continue
            path = f"{module}.{name}"
            listed.append(homes.setdefault(value, path))
            if homes[value] == path:
                # The suffix keeps `Forecast` and `forecast` apart where file names have no case.
                kind = "class" if inspect.isclass(value) else "function"
                own.append(f"{name} <{path}-{kind}>")
                pages[f"{path}-{kind}"] = (
                    f"{_title(path)}.. currentmodule:: {module}\n\n.. auto{kind}:: {name}\n"
                    + MEMBERS * (kind == "class")
                )
        pages[module] = (
            f"{_title(module)}{inspect.getdoc(package)}\n\n"
            + _directive("autosummary::\n   :nosignatures:", [f"~{path}" for path in listed])
            + _directive("toctree::\n   :hidden:", own)
        )
    folder = Path(app.confdir, "reference")
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        if old.stem not in pages:
            old.unlink()
    for name, text in pages.items():
        page = folder / f"{name}.rst"
        if not page.exists() or page.read_text("utf-8") != text:
            page.write_text(text, "utf-8")


def _add_index(app: Sphinx, error: Exception | None) -> None:
    """A web server opens index.html."""
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def _module(package: str) -> str:
    return f"opscale.{package}".rstrip(".")


def _title(text: str) -> str:
    return f"{text}\n{'=' * len(text)}\n\n"


def _directive(head: str, lines: list[str]) -> str:
    return f".. {head}\n\n" + "".join(f"   {line}\n" for line in lines) + "\n"
